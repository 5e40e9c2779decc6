"""Sentences and tables that the terminal and the reports share."""

from typing import Any

Rows = list[dict[str, Any]]

PROVENANCE = {
    "simulated": (
        "Simulated: the radios, the channel and the mixers were all simulated. No physical radio took part."
    ),
    "emulated": (
        "Emulated: the real drivers ran against emulated radios and a simulated mixer. "
        "No physical radio took part."
    ),
    "physical": "Physical: measured through the radios that the bench file names.",
    "file": "Fitted to a sweep made elsewhere. No radio took part here.",
}
ENERGY_NOTE = (
    "Both energy counts are models, not metered power: paper is by the paper's formulas, and transmitted is "
    "from the samples sent and read, for each useful real MAC."
)
RELATIVE_NOTE = (
    "Levels are relative: with no level table or meter, they are off true dBm by an unknown amount, and so "
    "are a_max and kappa. Runs are not affected."
)


def shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e5 else f"{value:.4g}"
    return "-" if value is None else str(value)


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.2f}%"


def _rounded(value: float | None, digits: int = 2) -> str | None:
    return None if value is None else f"{value:.{digits}f}"


def layer_rows(summary: dict[str, Any]) -> Rows:
    return [
        {"layer": layer["name"], "M x N": f"{layer['outputs']} x {layer['inputs']}"}
        | {name: _rounded(layer[f"{name}_root_nmse"], 3) for name in ("target", "predicted", "measured")}
        | {f"fJ/MAC {name}": _rounded(total, 1) for name, total in layer["client_fj_per_mac"].items()}
        | {"airtime ms": _rounded(1e3 * layer["airtime_s"], 1)}
        for layer in summary["layers"]
    ]


def mixer_rows(summary: dict[str, Any]) -> Rows:
    """One row a figure, and one column a mixer."""

    def doubted(fit: dict[str, Any], key: str, name: str) -> str | None:
        doubt = fit["uncertainty_db"].get(name)
        value = _rounded(fit[key]) if key.endswith(("db", "dbm")) else shown(fit[key])
        return None if fit[key] is None else f"{value} ± {doubt:.2f} dB" if doubt is not None else value

    columns = {}
    for fit in summary["clients"]:
        low, high = fit["lo_window_dbm"]
        inside = [point["root_nmse"] for point in fit["floor"] if low - 0.5 <= point["lo_dbm"] <= high + 0.5]
        columns[f"client {fit['client']}" if fit["client"] else "mixer"] = {
            "LO threshold, dBm": doubted(fit, "lo_threshold_dbm", "lo_threshold"),
            "a_max": fit["a_max"],
            "LO window, dBm": f"{low:.1f} to {high:.1f}",
            "least floor there": _rounded(min(inside, default=None), 3),
            "rho_mixer, per mW": doubted(fit, "rho_mixer_per_mw", "rho_mixer"),
            "saturated gain, dB": doubted(fit, "saturated_gain_db", "saturated_gain"),
            "RF compression, dBm": _rounded(fit["rf_compression_dbm"]),
            "beta_max": fit["beta_max"],
            "kappa, from products": None if summary["kind"] == "file" else doubted(fit, "kappa", "kappa"),
            "kappa, from the fit": fit["kappa_fit"],
            "residuals, dB": f"{fit['residual_rms_db']:.3f} rms, {fit['residual_max_db']:.2f} most",
        }
    return [
        {"": name} | {own: column[name] for own, column in columns.items()}
        for name in next(iter(columns.values()))
    ]


def mixer_notes(summary: dict[str, Any]) -> list[str]:
    notes = [
        note
        for fit in summary["clients"]
        for note in fit["notes"]
        if summary["kind"] == "file" or "left out" not in note
    ]
    return [RELATIVE_NOTE] * (summary["units"] == "relative") + list(dict.fromkeys(notes))


def array_rows(array: dict[str, Any]) -> tuple[Rows, Rows]:
    """The clients' clocks, and their paths."""

    def named(row: dict[str, Any]) -> dict[str, Any]:
        return {
            key.replace("_per_", "/").replace("_", " "): v if isinstance(v, int) else f"{v:.3f}"
            for key, v in row.items()
            if key != "antennas"
        }

    paths = [
        {"client": client["client"]} | named(path)
        for client in array["clients"]
        for path in client["antennas"]
    ]
    return list(map(named, array["clients"])), paths


def sweep_rows(summary: dict[str, Any]) -> Rows:
    def spread(point: dict[str, Any], name: str, scale: float, digits: int) -> str | None:
        mean, high = point[name], point[f"{name}_high"]
        doubt = "" if high is None else f" ± {scale * (high - mean):.{digits}f}"
        return None if mean is None else f"{scale * mean:.{digits}f}{doubt}"

    return [
        {key: point[key] for key in (*summary["grid"], "runs")}
        | {
            "accuracy %": spread(point, "accuracy", 100, 2),
            "error / target": spread(point, "measured_over_target", 1, 2),
        }
        | {f"fJ/MAC {name}": spread(point, f"{name}_fj_per_mac", 1, 1) for name in ("paper", "transmitted")}
        for point in summary["points"]
    ]


def sweep_failures(summary: dict[str, Any]) -> list[str]:
    failed = [point for point in summary["points"] if point["error"]]
    return [
        f"At {', '.join(f'{key}={point[key]}' for key in summary['grid'])}: {point['error']}"
        for point in failed
    ]
