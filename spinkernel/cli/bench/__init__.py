"""``spinkernel bench``: the engines' speed on this machine."""

import json
from functools import partial

import click

from ..app import app

_FILL = 750_000_000


@app.command("bench")
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
def bench_command(as_json: bool) -> None:
    """Measure the speed of both engines on this machine."""
    import numba
    import numpy as np

    from ...kernels.drive.turn_by_turn import operations_per_turn
    from .baselines import only_fmas
    from .speed import SpeedJob, best_time, using_threads

    fmas = partial(only_fmas, 3 * 10**7)
    threads = numba.get_num_threads()
    short, long = SpeedJob(1024, 2_000), SpeedJob(1024, 200_000)
    fills = SpeedJob(4096, _FILL, amplification=1)
    deviation = float(np.abs(short.plain() - short.as_spins(short.tracked())).max())
    if not deviation < 1e-10:
        raise click.ClickException(f"the kernel and the plain loop differ by {deviation:.1e}")
    with using_threads(1):
        plain = short.work / best_time(short.plain, 3)
        # In alternation, since a shared machine's speed drifts.
        pairs = [(best_time(long.tracked, 1), best_time(fmas, 1)) for _ in range(5)]
    one, peak = (np.array([long.work, fmas()]) / np.min(pairs, axis=0)).tolist()
    every = long.work / best_time(long.tracked, 3)
    fill = best_time(lambda: fills.tracked("floquet"), 3) / 4096
    share = one * int(operations_per_turn(long.kicks)[0]) / peak
    numbers = {
        "threads": threads,
        "deviation": deviation,
        "plain_loop_turns_per_second": plain,
        "one_thread_turns_per_second": one,
        "all_threads_turns_per_second": every,
        "share_of_fma_peak": share,
        "seconds_per_fill": fill,
    }
    text = (
        f"Plain numba loop, 1 thread  {plain / 1e6:8.0f} million turns/s\n"
        f"Turn by turn, 1 thread      {one / 1e6:8.0f} million turns/s: {one / plain:.0f} times "
        f"the plain loop, {share:.0%} of FMA peak\n"
        f"Turn by turn, all {threads:<3}       {every / 1e6:8.0f} million turns/s: "
        f"{every / one:.2f} times 1 thread\n"
        f"Floquet, all threads        {fill * 1e6:8.2f} µs a fill of 750 million turns and 101 "
        f"points: {_FILL / every / fill:,.0f} times turn by turn\n"
        f"The kernel and the plain loop agree to {deviation:.0e}."
    )
    click.echo(json.dumps(numbers) if as_json else text)
