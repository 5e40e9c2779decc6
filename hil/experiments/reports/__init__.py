"""Self-contained HTML reports, remade from what a folder holds."""

from pathlib import Path

from hil.errors import InputError
from hil.files.access import StrPath


def write_report(source: StrPath) -> Path:
    """For the folder of a run, a sweep or a calibration, or for a calibration's file."""
    source = Path(source)
    if (source / "run.json").is_file():
        from hil.experiments.reports.run import report_run

        return report_run(source)
    if (source / "sweep.json").is_file():
        from hil.experiments.reports.sweep import report_sweep

        return report_sweep(source)
    from hil.experiments.reports.calibration import report_calibration

    for path in (source, source / "calibration.json", source / "array.json"):
        if path.is_file():
            return report_calibration(path)
    raise InputError(
        f"{source} holds no run, sweep or calibration. Name a folder or a calibration file that hil wrote."
    )
