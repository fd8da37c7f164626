import signal
import subprocess
import sys

PROGRAM = """
import signal, time
from fpfpipe.process.signals import number_of, stop_on_signals

class Signalled:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

stop_on_signals()
try:
    Signalled()
    time.sleep(30)
except KeyboardInterrupt as stop:
    print(number_of(stop))
"""


def test_a_signal_that_lands_in_a_finaliser_is_not_lost():
    result = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True)
    assert (result.stdout, result.stderr) == (f"{int(signal.SIGTERM)}\n", "")
