"""Run a suite of benchmarks, print its tables, and write those of the docs."""

import argparse
import sys

from benchmarks import report, run
from benchmarks.suites import SUITES


def main(arguments: list[str] | None = None) -> int:
    """The status is 1 if a run failed or a limit was missed."""
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("only", nargs="*", help="names of problems, their beginnings, or a table")
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--commit", help="measure this commit's package, and not the working tree")
    parser.add_argument("--networks", metavar="COMMIT", help="check the networks kept from it")
    parser.add_argument("--again", action="store_true", help="also run what has a record")
    options = parser.parse_args(arguments)
    suite, file = SUITES[options.suite], run.RECORDS / f"{options.suite}.jsonl"
    try:
        codes = [run.Code.at(options.commit), *[run.Code.at()] * suite.compares]
        jobs = suite.jobs(options.only, options.seeds, codes, options.networks)
    except ValueError as error:
        parser.error(str(error))
    records = run.run(jobs, file, options.again)
    for table in suite.tables:
        print(report.markdown(table, records), end="")
    report.write_docs(suite, run.read(file))
    missed = report.misses(suite, jobs, records)
    print("\n".join(missed) or "Every limit was met.", file=sys.stderr)
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
