"""The report of a run."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.image import imsave

from hil.experiments.reports.page import Section, chart, write_page
from hil.experiments.results import PARTS, Results
from hil.experiments.wording import ENERGY_NOTE, RELATIVE_NOTE, layer_rows, percent

_MOST_LAYERS, _MOST_SCATTERS, _MOST_CLIENTS = 24, 10, 10


def _errors(summary: dict[str, Any]) -> Section:
    layers = summary["layers"][:_MOST_LAYERS]

    def draw(axes: Any) -> None:
        for place, layer in enumerate(layers):
            for index, client in enumerate(layer["clients"]):
                width = 0.8 / len(layer["clients"])
                x, named = (
                    place - 0.4 + width * (index + 0.5),
                    not place and len(layer["clients"]) <= _MOST_CLIENTS,
                )
                label = f"client {client['client']}" if named else None
                axes.bar(
                    x,
                    client["measured_root_nmse"] or 0,
                    0.9 * width,
                    color=f"C{client['client'] - 1}",
                    label=label,
                )
                axes.hlines(
                    client["target_root_nmse"],
                    x - width / 2,
                    x + width / 2,
                    "k",
                    label=None if place or index else "target",
                )
        axes.set_xticks(
            range(len(layers)), [layer["name"][-16:] for layer in layers], rotation=45 * (len(layers) > 8)
        )
        axes.set(ylabel="measured root NMSE")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))

    return Section("Error of each layer and client", chart=chart(draw), table=layer_rows(summary))


def _outputs(results: Results) -> Section:
    samples = list(results._samples.items())[:_MOST_SCATTERS]
    if not samples:
        return Section(
            "Analog against digital outputs",
            ["The run was not scored, so the outputs stayed with the clients."],
        )

    def draw(*panels: Any) -> None:
        for axes, (name, pairs) in zip(panels, samples, strict=False):
            axes.plot(*np.array(pairs).T, ".", markersize=2)
            axes.axline((0, 0), slope=1, color="k", linewidth=0.5)
            axes.set(title=name[-20:], xlabel="digital")
        for axes in panels[len(samples) :]:
            axes.remove()
        panels[0].set(ylabel="analog")

    text = "Products from the first images, before the bias, over each layer's reference amplitude."
    return Section("Analog against digital outputs", [text], chart(draw, 5, -(-len(samples) // 5), 2.1))


def _mixers(results: Results) -> list[Section]:
    calibration, layers = results._record.calibration(), results.summary["layers"]
    spectra = results._record.sounding(results._soundings)
    rows = [
        {
            "layer": layer["name"],
            "client": own["client"],
            "LO dBm": f"{own['lo_dbm']:.1f}",
            "RF dBm": f"{own['rf_dbm']:.1f}",
        }
        | {
            "floor": f"{own['floor_root_nmse']:.3f}",
            "predistorted": layer["predistorted"],
            "row block": layer["rows"],
        }
        for layer in layers[:_MOST_LAYERS]
        for own in layer["clients"][:_MOST_CLIENTS]
    ]
    if calibration is None or "spectrum_db" not in spectra:
        text = (
            "At model fidelity there are no samples, so there is no measured mixer curve and no IF spectrum."
        )
        return [Section("Levels at the mixers", [text], table=rows)]

    def draw(curves: Any, spectrum: Any) -> None:
        rate = results._record.manifest.bench["radio"]["sample_rate_hz"]
        for k, powers in list(zip(spectra["clients"].tolist(), spectra["spectrum_db"], strict=True))[
            :_MOST_CLIENTS
        ]:
            spectrum.plot(
                (np.arange(len(powers)) / len(powers) - 0.5) * rate / 1e6, powers, color=f"C{k}", linewidth=1
            )
            if fit := calibration.of(k):
                levels = np.array(
                    [own["lo_dbm"] for layer in layers for own in layer["clients"] if own["client"] == k + 1]
                )
                curves.plot(
                    fit.curve.lo_dbm, fit.curve.gain_db, color=f"C{k}", linewidth=1, label=f"client {k + 1}"
                )
                curves.plot(
                    levels,
                    fit.curve.at(levels),
                    "o",
                    color=f"C{k}",
                    markerfacecolor="none",
                    markersize=6 + 3 * (k % 3),
                )
        curves.set(xlabel="LO power, dBm", ylabel="conversion gain, dB", title="Where each client runs")
        curves.legend()
        spectrum.set(
            xlabel="MHz from the receiver's centre",
            ylabel="dBm in each bin",
            title="IF spectrum of the sounding's probe",
        )

    notes = ["Circles mark each layer's average LO level."] + [RELATIVE_NOTE] * (
        calibration.units == "relative"
    )
    return [Section("Mixer curves and IF spectrum", notes, chart(draw, 2), rows)]


def _energy(summary: dict[str, Any]) -> Section:
    counts = summary["client_fj_per_mac_parts"]

    def draw(axes: Any) -> None:
        left = np.zeros(len(counts))
        for part in PARTS:
            widths = [parts[part] for parts in counts.values()]
            axes.barh(list(counts), widths, left=left, label=part)
            left += widths
        axes.set(xlabel="a client's energy, fJ/MAC")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))

    full = (
        "Both take a receiver only as wide as the output tones. Converting the whole band, as an SDR does, "
        f"would cost {summary['full_rate_adc_fj_per_mac']:,.0f} fJ/MAC in the ADC."
    )
    rows = [
        {"count": name}
        | parts
        | {"total": sum(parts.values()), "base station": summary["bs_fj_per_mac"][name]}
        for name, parts in counts.items()
    ]
    return Section("Energy", [ENERGY_NOTE, full], chart(draw, height=1.8), rows)


def _misclassified(results: Results) -> Section:
    wrong = [
        row
        for row in results.images
        if row["prediction"] != (row["digital_prediction"] if row["label"] is None else row["label"])
    ]
    pictures = []
    for row in wrong:
        if rows := results._pictures.get(row["image"]):
            png = io.BytesIO()
            imsave(
                png, np.array([list(line) for line in rows]), vmin=0, vmax=255, cmap="gray_r", format="png"
            )
            right = row["digital_prediction"] if row["label"] is None else row["label"]
            pictures.append((png.getvalue(), f"#{row['image']}: {right} as {row['prediction']}"))
    also = sum(row["digital_prediction"] == row["prediction"] for row in wrong)
    text = (
        f"{len(wrong)} of {len(results.images)}; the digital network makes {also} of the same mistakes. "
        f"{len(pictures)} are shown."
    )
    return Section("Misclassified", [text], pictures=pictures)


def report_run(folder: Path) -> Path:
    results = Results(folder)
    summary, manifest = results.summary, results._record.manifest
    low, high = summary["accuracy_interval"] or (None, None)
    energy = summary["client_fj_per_mac"]
    headlines = [
        (
            percent(summary["accuracy"]),
            f"accuracy on {summary['images']} images; 95% interval {percent(low)} to {percent(high)}",
        ),
        (percent(summary["digital_accuracy"]), "digital accuracy on the same images"),
        (
            f"{energy['paper']:.1f} / {energy['transmitted']:.1f}",
            "fJ/MAC by the paper's count / as transmitted",
        ),
        (f"{summary['airtime_s']:.3g} s", "airtime"),
    ]
    facts = {
        "started": manifest.created,
        "finished": summary["finished"],
        "fidelity": summary["fidelity"],
        "seed": manifest.seed,
    }
    facts |= {
        "model": manifest.options.model or "LeNet",
        "weights": manifest.options.weights,
        "data": manifest.options.data,
    }
    facts |= {f"{name}, left digital": reason for name, reason in summary["digital_layers"].items()}
    facts |= {role: radio.get("name") for role, radio in results._radios.items()} | manifest.software
    sections = [
        _errors(summary),
        _outputs(results),
        *_mixers(results),
        _energy(summary),
        _misclassified(results),
    ]
    sections.append(
        Section(
            "Record",
            table=[{"item": key, "value": value} for key, value in facts.items() if value is not None],
        )
    )
    return write_page(
        folder / "report.html", f"Run on {summary['bench']}", summary["kind"], headlines, sections
    )
