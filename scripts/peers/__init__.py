"""Hand-written solvers that the benchmarks measure stochpop against."""
