"""What the rates of a stage model see."""

from jaxtyping import Array


def stage_now(time: Array, juveniles: Array, adults: Array) -> dict[str, Array]:
    return {"time": time, "juveniles": juveniles, "adults": adults, "total": juveniles + adults}


def sizes(now: dict[str, Array]) -> dict[str, Array]:
    """The part of what rates see that is also read out."""
    return {name: value for name, value in now.items() if name != "time"}
