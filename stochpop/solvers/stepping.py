"""Small pieces that the steppers share."""

from jaxtyping import Array


def stage_now(time: Array, juveniles: Array, adults: Array) -> dict[str, Array]:
    return {"time": time, "juveniles": juveniles, "adults": adults, "total": juveniles + adults}


def sizes(now: dict[str, Array]) -> dict[str, Array]:
    """The part of what rates see that is also read out."""
    return {name: value for name, value in now.items() if name != "time"}


def rough_survival(hazard: Array) -> Array:
    """exp(-hazard) to second order, for predictors: always positive, and much cheaper."""
    return 1 / (1 + hazard * (1 + hazard / 2))
