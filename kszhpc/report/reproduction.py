"""Our figures beside the paper's."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kszhpc.data.network import read_network
from kszhpc.data.result import Result, open_result
from kszhpc.inference.products.accuracy import Accuracy
from kszhpc.report.drawing import COLOURS, panels, save
from kszhpc.report.figures import around
from kszhpc.report.overview import scores_of
from kszhpc.run.job.directory import write_text
from kszhpc.run.studies.reproduction import TABLE, Plan
from kszhpc.run.training import unexplained
from kszhpc.sky.coarse import CoarseSpectra
from kszhpc.sky.patch import Array

# Kvasiuk & Münchmeyer, Table I and the section on halos
REDSHIFTS, L_RANGE = (0.7, 1.0, 2.0), (10, 60)
PAPER = dict(
    zip(
        TABLE,
        (
            (3.2, 1.7, 1.3),
            (2.2, 1.6, 1.1),
            (3.4, 2.6, 1.6),
            (2.8, 2.2, 1.5),
            (4.0, 2.7, 1.4),
            (2.9, 2.0, 1.4),
        ),
        strict=True,
    )
)
PAPER_HALOS = {"1,1": "about 2", "CMB-S4": "about 1", "CMB-S4, Gaussian fields": ""}

Runs = dict[str, list[Result]]


def _scores(result: Result) -> Accuracy:
    scores = scores_of(result)
    assert scores
    return scores


def _gains(results: list[Result], over: str, redshifts: tuple[float, ...]) -> Array:
    """(seeds, redshifts), each from the bins around it."""
    bins = [around(results[0], int(np.argmin(np.abs(results[0]["z"] - z)))) for z in redshifts]
    return np.array([[s.gain(over, near, L_RANGE) for near in bins] for s in map(_scores, results)])


def _scatter(values: Any) -> str:
    """The mean over seeds ± their standard deviation, for each column."""
    values = np.reshape(values, (len(values), -1))
    spread = values.std(0, ddof=1) if len(values) > 1 else np.full(values.shape[1], np.nan)
    return ", ".join(
        f"{mean:.2f} ± {sd:.2f}" for mean, sd in zip(values.mean(0), spread, strict=True)
    )


def _markdown(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"## {title}", "", *lines])


def _gain_table(title: str, runs: Runs, paper: dict[str, str], redshifts: tuple[float, ...]) -> str:
    rows = [
        [
            label,
            paper[label],
            *(_scatter(_gains(results, over, redshifts)) for over in ("qe", "qe_filtered")),
        ]
        for label, results in runs.items()
    ]
    return _markdown(
        title, ["case", "paper", "gain over the QE", "gain over the filtered QE"], rows
    )


def _corrections(runs: Runs) -> str:
    rows = []
    for label, results in runs.items():
        thirds = [result.record("summary")["scores"]["thirds"] for result in results]
        columns = (
            [[third[name] for third in run] for run in thirds]
            for name in ("slope", "gain_over_filtered_qe")
        )
        rows.append([label, *map(_scatter, columns)])
    return _markdown(
        "The marginal correction, by thirds of the bins",
        ["correction", "slope", "gain over the filtered QE"],
        rows,
    )


def _network(plan: Plan, runs: Runs) -> str:
    rows = []
    for matter in ("lognormal", "gaussian"):
        left = unexplained(read_network(plan.directory / f"network/{matter}.h5").validation)
        ratios, slopes = [], []
        for linear, learnt in zip(
            runs[f"{matter}, linear"], runs[f"{matter}, network"], strict=True
        ):
            thirds = [part for part in np.array_split(np.arange(plan.bins), 3) if part.size]
            before, after = (_scores(r).error_cl("qe") @ r["bands/modes"] for r in (linear, learnt))
            ratios.append([np.mean((before / after)[part]) for part in thirds])
            slopes.append(learnt.record("summary")["scores"]["slope"])
        rows.append(
            [
                matter,
                f"{left['linear']:.3f}",
                f"{left['network']:.3f}",
                _scatter(ratios),
                _scatter(slopes),
            ]
        )
    header = [
        "matter",
        "1 - r², linear",
        "1 - r², network",
        "QE noise, linear / network, by thirds",
        "slope of `velocity`",
    ]
    return _markdown("The network at SO-like noise (the paper's ratio: 1.25)", header, rows)


def _table_figure(runs: Runs) -> Figure:
    figure, (axes,) = panels(1, 3, 3.9, 3.0)
    rows = -np.arange(len(runs))
    for column, (panel, z) in enumerate(zip(axes, REDSHIFTS, strict=True)):
        for over, label, shift in (
            ("qe", "ours, over the QE", 0.0),
            ("qe_filtered", "ours, over the filtered QE", -0.25),
        ):
            gains = np.array(
                [_gains(results, over, REDSHIFTS)[:, column] for results in runs.values()]
            )
            colour = COLOURS["map" if over == "qe" else over]
            panel.errorbar(
                gains.mean(1), rows + shift, xerr=gains.std(1), fmt="o", color=colour, label=label
            )
        panel.plot(
            [PAPER[label][column] for label in runs],
            rows + 0.25,
            "kD",
            markersize=5,
            label="paper, over the QE",
        )
        panel.axvline(1, color="0.6", linewidth=0.8)
        panel.set(title=f"z = {z:g}", xlabel="gain in noise power, l = 10–60", xlim=(0, None))
        panel.set_yticks(rows, list(runs) if column == 0 else [""] * len(runs))
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def _band_means(result: Result, name: str) -> Array:
    l_split, periodic = (result.attributes[key] for key in ("l_split", "periodic"))
    spectra = CoarseSpectra(result.patch, l_split, result["footprint"] > 0, periodic)
    return spectra.band_means(result[name])


def _hessian(runs: Runs) -> tuple[Figure, str]:
    figure, ((panel,),) = panels(1, 1, 6.0, 4.2)
    rows = []
    for (label, results), colour in zip(runs.items(), (COLOURS["qe"], COLOURS["map"]), strict=True):
        ell, modes, scores = (
            results[0]["bands/ell"],
            results[0]["bands/modes"],
            list(map(_scores, results)),
        )
        actual = np.mean([s.error_cl("map")[0] for s in scores], axis=0)
        stated = np.mean([result["errors/hessian_cl"][0] for result in results], axis=0)
        panel.loglog(
            ell,
            np.mean([s.arrays["map/cl"][0] for s in scores], axis=0),
            "--",
            color=colour,
            label=f"MAP, {label}",
        )
        panel.loglog(ell, actual, "o", color=colour, label="its residual")
        panel.loglog(
            np.arange(int(ell[0]), len(stated)),
            stated[int(ell[0]) :],
            color=colour,
            label="its Hessian error",
        )
        ratios = [
            np.average(
                s.error_cl("map")[0] / _band_means(result, "errors/hessian_cl")[0], weights=modes
            )
            for s, result in zip(scores, results, strict=True)
        ]
        rows.append([label, _scatter(ratios)])
    panel.loglog(
        ell,
        np.mean([s.arrays["truth/cl"][0] for s in scores], axis=0),
        color="black",
        label="truth",
    )
    panel.set(
        xlabel="multipole l", ylabel="C_l in (km/s)² sr", title="one bin with known electrons"
    )
    panel.legend(frameon=False, fontsize=8)
    return figure, _markdown("Hessian errors", ["signal", "residual power / Hessian error"], rows)


def _sections(plan: Plan) -> Iterator[str]:
    parts: dict[str, Runs] = {}
    for case in plan.cases():
        parts.setdefault(case.part, {}).setdefault(case.label, []).append(
            open_result(plan.directory / case.folder)
        )
    if runs := parts.get("table"):
        paper = {label: ", ".join(map(str, values)) for label, values in PAPER.items()}
        yield _gain_table("The table: l = 10–60 at z = 0.7, 1, 2", runs, paper, REDSHIFTS)
        save(_table_figure(runs), plan.directory / "table.png")
    if runs := parts.get("halos"):
        yield _gain_table("Halo-like tracers: l = 10–60 at z = 0.8", runs, PAPER_HALOS, (0.8,))
    if runs := parts.get("corrections"):
        yield _corrections(runs)
    if runs := parts.get("network"):
        yield _network(plan, runs)
    if runs := parts.get("hessian"):
        figure, text = _hessian(runs)
        save(figure, plan.directory / "hessian.png")
        yield text


def summarise(plan: Plan) -> str:
    """Write reproduction.md and the figures, and return the text."""
    text = "\n\n".join(_sections(plan)) + "\n"
    write_text(plan.directory / "reproduction.md", text)
    return text
