"""Runs `mecfl run out=killed`, and resumes it after each kill -9. Prints the number of kills."""

import os
import random
import signal
import sys
from itertools import count
from pathlib import Path

import mecfl.testbed._runtimes.inprocess  # noqa: F401  (imported once, for all the forks)
from mecfl.server._records import run_folder
from mecfl.testbed._cli import main


def die_at(moment):
    moments = count()

    def audit(event, args):
        in_folder = event in ("open", "os.rename") and "killed" in str(args[0])
        if in_folder and Path("killed/config.yaml").exists() and next(moments) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(audit)


run_folder._SAVING_SHARE = float("inf")  # save every round, so that there is much to interrupt
draw = random.Random(0)
for kills in count():
    moment = draw.randrange(32)
    if (child := os.fork()) == 0:
        die_at(moment if kills < 20 else -1)
        os._exit(main(["run", "resume=killed"] if kills else ["run", *sys.argv[1:], "out=killed"]))
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status != -signal.SIGKILL:
        print(kills)
        sys.exit(status)
