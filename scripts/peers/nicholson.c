/* The job in C, written so that every inner loop vectorises across paths. Adults only.
   with_c.py supplies the job's constants as macros. */
#include <math.h>
#include <stdint.h>

#define LANES 128
#define ROTATE(x, n) (((x) << (n)) | ((x) >> (32 - (n))))
#define ROUND(n) x0 += x1; x1 = ROTATE(x1, n) ^ x0;
#define EVEN ROUND(13) ROUND(15) ROUND(26) ROUND(6)
#define ODD ROUND(17) ROUND(29) ROUND(16) ROUND(24)

/* Two steps' noise factors from one Threefry-2x32-20 block, by Box and Muller's method. */
static void draw(uint32_t seed, uint32_t path, uint32_t pair, float *restrict first,
                 float *restrict second) {
    const uint32_t k0 = seed, k1 = 0, k2 = 0x1BD11BDA ^ seed;
    const float spread = SIGMA * sqrt(DT), drift = SIGMA * SIGMA * DT / 2;
    float radius[LANES], angle[LANES];
    for (int i = 0; i < LANES; i++) {
        uint32_t x0 = path + i + k0, x1 = pair + k1;
        EVEN x0 += k1; x1 += k2 + 1;
        ODD x0 += k2; x1 += k0 + 2;
        EVEN x0 += k0; x1 += k1 + 3;
        ODD x0 += k1; x1 += k2 + 4;
        EVEN x0 += k2; x1 += k0 + 5;
        radius[i] = ((float)(int32_t)(x0 >> 1) + 0.5f) * 0x1p-31f;
        angle[i] = (float)(int32_t)x1 * (float)(M_PI * 0x1p-31);
    }
    for (int i = 0; i < LANES; i++) radius[i] = spread * sqrtf(-2 * logf(radius[i]));
    for (int i = 0; i < LANES; i++) first[i] = expf(radius[i] * cosf(angle[i]) - drift);
    for (int i = 0; i < LANES; i++) second[i] = expf(radius[i] * sinf(angle[i]) - drift);
}

/* Fills output[DELAYS + 1][PATHS] for the LANES paths from `path` on. */
static void lanes(uint32_t seed, int path, float *output) {
    const float adult_survival = exp(-ADULT_MORTALITY * DT);
    const float juvenile_survival = exp(-JUVENILE_MORTALITY * DT);
    const float half_fecundity = FECUNDITY * DT / 2, crowding = CROWDING;
    float cohorts[STEPS_PER_DELAY][LANES], factors[STEPS_PER_DELAY][LANES];
    float adults[LANES], half_births[LANES], survival[LANES];
    for (int i = 0; i < LANES; i++) {
        output[path + i] = adults[i] = ADULTS;
        half_births[i] = half_fecundity * adults[i] * expf(-crowding * adults[i]);
        for (int k = 0; k < STEPS_PER_DELAY; k++) cohorts[k][i] = JUVENILES / STEPS_PER_DELAY;
    }
    for (int delay = 0; delay < DELAYS; delay++) {
        for (int k = 0; k < STEPS_PER_DELAY; k += 2)
            draw(seed, path, delay * STEPS_PER_DELAY + k, factors[k], factors[k + 1]);
        for (int i = 0; i < LANES; i++) survival[i] = sqrtf(adult_survival * juvenile_survival);
        for (int k = 0; k < STEPS_PER_DELAY; k++)
            for (int i = 0; i < LANES; i++) {
                adults[i] = factors[k][i] * (adults[i] * adult_survival + cohorts[k][i] * survival[i]);
                factors[k][i] *= juvenile_survival;
                survival[i] *= factors[k][i];
                float earlier = half_births[i] * factors[k][i];
                half_births[i] = half_fecundity * adults[i] * expf(-crowding * adults[i]);
                cohorts[k][i] = earlier + half_births[i];
            }
        for (int i = 0; i < LANES; i++) survival[i] = 1;
        for (int k = STEPS_PER_DELAY - 1; k >= 0; k--)
            for (int i = 0; i < LANES; i++) {
                cohorts[k][i] *= survival[i];
                survival[i] *= factors[k][i];
            }
        for (int i = 0; i < LANES; i++) output[(delay + 1) * PATHS + path + i] = adults[i];
    }
}

void simulate(uint32_t seed, float *output) {
#pragma omp parallel for schedule(dynamic)
    for (int path = 0; path < PATHS; path += LANES) lanes(seed, path, output);
}
