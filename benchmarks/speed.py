"""Time and peak memory beside other solvers, each job in a process of its own.

It needs MNE_ANISBEM_TEST_DATA, Linux or macOS, and an otherwise idle machine.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def measure(command, **environment):
    """Run a command whose last line is JSON, and add its peak memory to that."""
    env = {**os.environ, **environment}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=env) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: {shlex.join(command)}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return json.loads(output.splitlines()[-1]) | dict(peak=peak)


def job(environment=None, **options):
    """Run one job of jobs.py."""
    script = str(Path(__file__).with_name("jobs.py"))
    return measure([sys.executable, script, json.dumps(options)], **environment or {})


def median_of(repeats, run):
    """Return the run with the median time."""
    return sorted((run() for _ in range(repeats)), key=lambda r: r["seconds"])[
        repeats // 2
    ]


def show(name, result, standard, note=""):
    """Print a row of the table."""
    error = f"{100 * result['median_error']:5.2f} %" if "median_error" in result else ""
    print(
        f"{name:42} {result['seconds']:7.1f} s "
        f"{result['seconds'] / standard['seconds']:6.2f} x "
        f"{result['peak'] / 1e9:6.2f} GB {error:8} {note}",
        flush=True,
    )


def peers(standard, args):
    """Compare with other solvers, and with simpler heads."""
    theirs = job(case="isotropic", solver="mne")
    show("MNE, isotropic", theirs, standard)
    if args.peer:
        show(
            "outside peer",
            median_of(args.repeats, lambda: measure(shlex.split(args.peer))),
            standard,
        )
    if args.openmeeg:
        show("OpenMEEG, isotropic", job(case="isotropic", solver="openmeeg"), standard)
    for case in ("isotropic", "skull"):
        ours = median_of(args.repeats, lambda case=case: job(case=case))
        show(
            f"ours, {case}",
            ours,
            standard,
            f"MNE takes {theirs['seconds'] / ours['seconds']:.1f} x",
        )


def growth(standard, args):
    """Vary threads, channels and sources."""
    for name, options in {
        "one thread": dict(n_jobs=1),
        "306 MEG and 60 EEG channels": dict(meg=True),
        "256 x 20,000 sources": dict(electrodes=256, sources=20_000),
        "256 x 20,000 sources, no DTI": dict(
            case="skull", electrodes=256, sources=20_000
        ),
    }.items():
        show(
            name,
            median_of(args.repeats, lambda options=options: job(**options)),
            standard,
        )
    for case in ("skull_and_dti", "skull"):
        for sources in (50_000, 100_000, 200_000):
            r = job(case=case, electrodes=256, sources=sources)
            allowed = (2 * r["forward_bytes"] + r["solution_bytes"]) / 1e9
            note = (
                f"forward {r['forward']:.1f} s; 2 Forwards + solution = {allowed:.2f} "
                "GB"
            )
            show(f"256 x {sources:,} sources, {case}", r, standard, note)


def large(standard, args):
    """Vary the mesh, and hold the estimates of memory against the peak."""
    fine = dict(subject="sample_ecog", sources=1168)
    for name, options in {
        "ico=3": dict(ico=3),
        "spacing=12": dict(spacing=12),
        "spacing=6": dict(spacing=6),
        "spacing=4": dict(spacing=4),
        "sample_ecog, ico=4, no DTI": dict(fine, case="skull"),
        "sample_ecog, ico=5, no DTI": dict(fine, case="skull", ico=5),
        "sample_ecog, ico=5": dict(fine, ico=5),
    }.items():
        r = job(**options)
        note = (
            f"{r['unknowns']:,} unknowns; estimated {r['early'] / 1e9:.2f}, then "
            f"{r['estimate'] / 1e9:.2f} GB"
        )
        show(name, r, standard, note)


def start(standard, args):
    """Time the first call, with nothing compiled, and the imports."""
    with tempfile.TemporaryDirectory() as cache:
        first = job(dict(NUMBA_CACHE_DIR=cache))
    show(
        "first call",
        first,
        standard,
        f"compiling: {first['seconds'] - standard['seconds']:.0f} s",
    )
    for code in (
        "import mne",
        "import mne_anisbem",
        "from mne import make_bem_model, make_forward_solution",
        "from mne_anisbem import make_aniso_bem_model, make_aniso_forward_solution",
    ):
        times = []
        for _ in range(5):
            before = time.perf_counter()
            subprocess.run([sys.executable, "-c", code], check=True)
            times.append(time.perf_counter() - before)
        print(f"{min(times):.2f} s: {code}")


def main():
    """Run the standard job, and then the parts that were asked for."""
    parts = {part.__name__: part for part in (peers, growth, large, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=parts, default=["peers"])
    parser.add_argument("--repeats", type=int, default=3, help="runs of the short jobs")
    parser.add_argument(
        "--openmeeg", action="store_true", help="takes half an hour or more"
    )
    parser.add_argument(
        "--peer",
        metavar="COMMAND",
        help="another solver of the standard job, whose last line is JSON with "
        "'seconds' and 'median_error'",
    )
    args = parser.parse_args()
    if not os.environ.get("MNE_ANISBEM_TEST_DATA"):
        parser.error("set MNE_ANISBEM_TEST_DATA to the folder of real data")
    for case in ("skull", "skull_and_dti"):  # fills the cache of compiled code
        job(case=case, ico=3, meg=True)
    standard = median_of(args.repeats, lambda: job(rate=True))
    print(f"{'':42} {'time':>9} {'ratio':>8} {'peak':>9} median error")
    show("standard job", standard, standard)
    rate = standard["operations"] / standard["factorisation"]
    print(
        "    model {model:.1f} s, assembly {assembly:.1f} s, "
        "factorisation {factorisation:.1f} s, forward {forward:.1f} s".format(
            **standard
        ),
        f"    factorisation at {rate / 1e9:.0f} GFlop/s, "
        f"{rate / standard['dgemm']:.0%} of dgemm's {standard['dgemm'] / 1e9:.0f}",
        sep="\n",
    )
    for name in args.parts:
        parts[name](standard, args)


if __name__ == "__main__":
    main()
