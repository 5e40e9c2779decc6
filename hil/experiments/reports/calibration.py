"""The report and the plots of a calibration."""

from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from hil.experiments.reports.page import Section, chart, write_page
from hil.experiments.wording import array_rows, mixer_notes, mixer_rows, shown
from hil.files.access import atomic_write
from hil.files.documents import read_document
from hil.files.sweeps import Sweep
from hil.mixer.cells import gather
from hil.mixer.record import MAX_BYTES, Calibration, MixerFit
from hil.units import power_db

ARRAY_FORMAT, ARRAY_VERSION = "rf-hil array", 1
_MOST_MIXERS = 6


class _Array(msgspec.Struct):
    source: str
    kind: str
    date: str
    span_s: float
    clients: list[dict[str, Any]]


def draw_regions(by_lo: Any, by_rf: Any, fit: MixerFit, name: str) -> None:
    """The paper's Fig. 3."""
    lo, rf, out = np.array(msgspec.structs.astuple(fit.points))
    cells = gather(Sweep(lo, rf, out))
    cells, top = cells[cells.if_dbm > -200], fit.lo_threshold_dbm or fit.lo_window_dbm[1]
    weakest = cells.rf_dbm[abs(cells.rf_dbm - (fit.rf_linear_dbm - 10)).argmin()]
    for number, level in enumerate(
        dict.fromkeys(cells.row[abs(cells.rf_dbm - (weakest + up)).argmin()] for up in (0, 10, 20))
    ):
        row = cells[cells.row == level]
        by_lo.plot(
            row.lo_dbm,
            row.if_dbm,
            ".",
            markersize=3,
            color=f"C{number}",
            label=f"RF {row.rf_dbm.mean():.0f} dBm",
        )
    levels = fit.curve.lo_dbm
    by_lo.plot(levels, fit.curve.gain_db + weakest, color="C0", linewidth=1, label="fit at weak RF")
    clipped = np.minimum(levels, fit.lo_threshold_dbm or np.inf) + power_db(fit.rho_mixer_per_mw)
    by_lo.plot(levels, clipped + weakest, "k--", linewidth=1, label="the paper's two lines")
    if fit.lo_threshold_dbm is not None:
        by_lo.axvline(top, color="k", linestyle=":", label=f"threshold {top:.1f} dBm")
    for level in dict.fromkeys(
        cells.column[abs(cells.lo_dbm - (top + up)).argmin()] for up in (-10, -5, 0, 8)
    ):
        column = cells[cells.column == level]
        by_rf.plot(
            column.rf_dbm,
            column.if_dbm,
            ".-",
            markersize=3,
            linewidth=1,
            label=f"LO {column.lo_dbm.mean():.0f} dBm",
        )
    for axes, port in ((by_lo, "LO"), (by_rf, "RF")):
        axes.set(xlabel=f"{port} power, dBm", ylabel="IF power, dBm", title=name)
        axes.legend(fontsize=8)


def report_calibration(path: Path) -> Path:
    """Write FILE.html beside a calibration, and for a mixer's, FILE-regions.png and FILE-floor.png."""
    with path.open("rb") as head:
        if ARRAY_FORMAT.encode() in head.read(100):
            return _report_array(path)
    calibration = Calibration.load(path)
    summary = calibration.summary()
    fits = {
        f"client {k}" if k else "mixer": fit for k, fit in list(calibration.mixers.items())[:_MOST_MIXERS]
    }

    def regions(*axes: Any) -> None:
        for index, (name, fit) in enumerate(fits.items()):
            draw_regions(axes[2 * index], axes[2 * index + 1], fit, name)

    def floor(axes: Any) -> None:
        for index, (name, fit) in enumerate(fits.items()):
            axes.plot([p.lo_dbm for p in fit.floor], [p.root_nmse for p in fit.floor], label=name)
            axes.axvspan(*fit.lo_window_dbm, color=f"C{index}", alpha=0.2 / len(fits))
        axes.set(
            xlabel="average LO power, dBm", ylabel="root NMSE without noise or predistortion", ylim=(0, None)
        )
        axes.legend()

    charts = {"regions": chart(regions, 2, len(fits)), "floor": chart(floor)}
    for name, png in charts.items():
        with atomic_write(path.with_name(f"{path.stem}-{name}.png")) as file:
            file.write(png)
    headlines = [
        (shown(summary[key]), name)
        for key, name in (("lo_threshold_dbm", "LO threshold, dBm"), ("a_max", "a_max"), ("kappa", "kappa"))
    ]
    sections = [
        Section("Fit", [f"Made on {calibration.date}.", *mixer_notes(summary)], table=mixer_rows(summary)),
        Section("Operating regions", chart=charts["regions"]),
        Section("Error floor", ["The shaded band is the window to operate in."], charts["floor"]),
    ]
    return write_page(
        path.with_suffix(".html"),
        f"Mixer calibration: {calibration.source}",
        calibration.kind,
        headlines,
        sections,
    )


def _report_array(path: Path) -> Path:
    array = read_document(
        path, ARRAY_FORMAT, ARRAY_VERSION, _Array, MAX_BYTES, "Make one with hil calibrate array."
    )
    clocks, paths = array_rows({"clients": array.clients})

    def draw(*panels: Any) -> None:
        for axes, key in zip(panels, ("gain_db", "phase_deg", "delay_ns"), strict=True):
            for client in array.clients:
                axes.plot(
                    *zip(*((p["antenna"], p[key]) for p in client["antennas"]), strict=True),
                    "o",
                    label=f"client {client['client']}",
                )
            axes.set(xlabel="antenna", ylabel=key.replace("_", ", "))
            axes.locator_params(axis="x", integer=True)
        panels[0].legend()

    sections = [
        Section("Clocks", [f"Made on {array.date}, over {array.span_s:g} s."], table=clocks),
        Section("Paths", ["Phase and delay are relative to antenna 1."], chart(draw, 3), paths),
    ]
    return write_page(
        path.with_suffix(".html"), f"Array calibration: {array.source}", array.kind, [], sections
    )
