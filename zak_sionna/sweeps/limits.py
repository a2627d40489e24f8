"""Limits on a sweep, far above real use, that turn a typing mistake into a quick error."""

from zak_sionna.arguments import checks

MAX_POINTS = 10_000
MAX_FRAMES = 10**10
MAX_SNR_DB = 200.0


def check_num_points(count: int) -> None:
    if count > MAX_POINTS:
        raise ValueError(
            f"The sweep has {count} points: use coarser steps, for {MAX_POINTS} or fewer."
        )


def check_budget(
    frames: int, target_errors: int | None, target_precision: float | None, weighted: bool
) -> tuple[int, int | None, float | None]:
    if target_errors is not None:
        target_errors = checks.integer("target_errors", target_errors, 1)
    if target_precision is not None:
        unit = "parts of the rate, such as 0.1 for ±10 %"
        target_precision = checks.number("target_precision", target_precision, 1e-4, 0.99, unit)
    if checks.flag("importance_sampling", weighted) and target_errors is not None:
        raise ValueError(
            f"target_errors={target_errors} says little with importance sampling, whose frames "
            "weigh differently: give a target_precision, such as 0.1 for ±10 %."
        )
    return checks.integer("frames", frames, 1, MAX_FRAMES), target_errors, target_precision
