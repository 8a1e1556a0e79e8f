"""phasecal demo"""


def run() -> None:
    """Calibrate two built-in simulated receivers, and show what the calibration gains."""
    from phasecal.tools.text.demo import demonstrate

    demonstrate()
