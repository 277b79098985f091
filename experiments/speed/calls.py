"""What a user feels of one `minimize` call: cores, compiling, chunks, the host, workers and memory.

    python calls.py [cores] [compiling] [overheads] [memory]

Each measurement runs in a fresh process, and the two sides of a ratio take turns.
"""

import argparse
import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time

from timing import best_seconds, seconds

CORES = sorted(os.sched_getaffinity(0))[:2]
BOX = [(-5, 5)] * 10


def solving(trials):
    import cec_jax
    import jabc

    f = cec_jax.cec2013(12, 30)
    options = {"trials": trials, "max_evals": 10_000 if trials else 100_000}
    return best_seconds(lambda: jabc.minimize(f.error, f.bounds, **options).fun.item(0), repeats=8)


def first_calls(algorithm, trials):
    """The first, a new lambda with the same body, a fifth more trials, and a warm tiny one."""
    import jax.numpy as jnp

    import jabc

    def call(fun, trials):
        options = {"trials": trials, "max_evals": 1000}
        return seconds(lambda: jabc.minimize(fun, BOX, algorithm, **options).fun.item(0))

    jnp.zeros(1).block_until_ready()
    funs = [lambda x: jnp.sum(x**2) for _ in range(2)]
    times = [call(fun, trials) for fun in funs] + [call(funs[1], trials and trials * 6 // 5)]
    return [*times, min(call(funs[1], trials) for _ in range(20))]


def chunked():
    import jax

    import cec_jax
    import jabc

    f = cec_jax.cec2013(12, 30)
    arguments, options = (f.error, f.bounds, "hybrid"), {"trials": 4, "max_evals": 1_000_000}
    whole = jax.jit(lambda: jabc.minimize(*arguments, **options).fun)
    run = jabc.Run(*arguments, **options)
    run._batch.compile()
    tuned = run._batch._steppers[False].compiler._options
    whole = whole.lower().compile(tuned)
    return best_seconds(
        lambda: whole().item(0), lambda: list(jabc.Run(*arguments, **options)), repeats=4
    )


def on_the_host():
    from scipy.optimize import differential_evolution

    import jabc

    def trivial(x):
        return x[0]

    def scipy():
        options = {"maxiter": 99, "tol": 0, "polish": False, "updating": "deferred", "rng": 0}
        return differential_evolution(trivial, BOX, **options).nfev

    times = best_seconds(lambda: jabc.minimize(trivial, BOX, host=True, max_evals=15_000), scipy)
    return times[0] / 15_000, times[1] / scipy()


def with_workers():
    import jabc

    def slow(x):
        until = time.process_time() + 0.01
        while time.process_time() < until:
            pass
        return x @ x

    jabc.minimize(sum, BOX, host=True, max_evals=1000)
    return [
        seconds(lambda n=n: jabc.minimize(slow, BOX, host=True, max_evals=1000, workers=n))
        for n in (1, 2)
    ]


def interrupted():
    """Seconds from Ctrl-C to the exception, and the CPU time that is used in the next second."""
    import jabc

    def solve(max_evals):
        jabc.minimize(lambda x: x @ x, BOX, trials=64, max_evals=max_evals)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    solve(1000)
    due = time.perf_counter() + 2
    threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with contextlib.suppress(KeyboardInterrupt):
        solve(10**9)
    late, used = time.perf_counter() - due, time.process_time()
    time.sleep(1)
    return late, time.process_time() - used


def resident():
    """MiB after every hundred objectives, each of which needs a program of its own."""
    import psutil

    import jabc

    sizes = []
    for n in range(1, 301):
        jabc.minimize(lambda x, n=n: x[0] ** (2 + n / 1000), [(0, 1)], jabc.DE(4), max_evals=8)
        sizes += [psutil.Process().memory_info().rss >> 20] * (n % 100 == 0)
    return sizes


def fresh(*call, cores=CORES):
    command = [
        "taskset",
        "-c",
        ",".join(map(str, cores)),
        sys.executable,
        __file__,
        "--child",
        json.dumps(call),
    ]
    environment = os.environ | {"JAX_ENABLE_X64": "1"}
    return json.loads(subprocess.check_output(command, env=environment))


def cores():
    """The least of several turns counts, since a shared core can slow down for many seconds."""
    for trials in (None, 64):
        turns = [[fresh("solving", trials, cores=CORES[:n])[0] for n in (1, 2)] for _ in range(3)]
        one, two = map(min, zip(*turns, strict=True))
        print(f"trials={trials}: two cores are {one / two:.2f}× as fast as one")


def compiling():
    for case in (("adaptive", None), ("hybrid", None), ("adaptive", 40)):
        first, again, more, warm = fresh("first_calls", *case)
        print(
            f"{case}: the first call takes {first:.2f} s; a new lambda {again / first:.3f}× that; "
            f"more trials {more / first:.3f}×; a warm call {1000 * warm:.1f} ms"
        )


def overheads():
    whole, pieces = fresh("chunked", cores=CORES[:1])
    print(f"an iterated run takes {pieces / whole:.3f}× one unbroken program's time")
    ours, scipy = fresh("on_the_host")
    print(
        f"host=True: {1e6 * ours:.1f} µs for an evaluation, {ours / scipy:.2f}× scipy's deferred DE"
    )
    one, two = fresh("with_workers")
    print(f"two workers on a 10 ms objective are {one / two:.2f}× as fast as one")
    late, used = fresh("interrupted")
    print(f"Ctrl-C returns in {late:.2f} s, and the next second uses {used:.3f} s of the CPU")


def memory():
    print("MiB after each hundred objectives:", *fresh("resident", cores=CORES[-1:]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["cores", "compiling", "overheads", "memory"])
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(globals()[options.child[0]](*options.child[1:])))
    else:
        for part in options.parts:
            globals()[part]()
