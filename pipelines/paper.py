"""Run the experiments of Stolyarov et al. on a simulated sky, and write their figures and one table.

    python pipelines/paper.py --nside 1024 --out out/paper

Scoring uses healpy, which the `test` extra installs.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np

import daskmem

COMPONENTS = ("cmb", "ksz", "tsz", "synchrotron", "freefree", "dust")
SCORE_ARCMIN, TEMPERATURE_ARCMIN = 15, 60
PICTURE_NSIDE = 256


@dataclass
class Outcome:
    """What is kept of one separation."""

    residual: np.ndarray  # CMB, found - truth at 15 arcmin; UNSEEN where cut
    rms: dict[str, float]  # of that difference, for each component
    bands: np.ndarray  # rows: l, D_l found, its error, D_l of this sky
    weights: np.ndarray  # w_lm at 100 GHz over that of even noise on a full sky, as an image (m, l)
    chi2: float


class Sky:
    """One simulation. Its separations share a folder, so each reuses what it can of the last."""

    def __init__(self, folder: Path, nside: int, seed: int, instrument: str, temperature_rms: float) -> None:
        self.folder, self.lmax = folder, 5 * nside // 2
        self.fitted = daskmem.simulate(
            folder,
            nside=nside,
            lmax=self.lmax,
            seed=seed,
            instrument=instrument,
            dust_temperature_rms=temperature_rms,
        )
        self.true = daskmem.read_run(folder / "run_true_priors.toml")
        self.latitude = np.abs(hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1])
        self.mean_weight = np.sum(1 / hp.read_map(folder / "variance_100.fits", dtype=float)) / (4 * np.pi)

    def separate(self, order: int, priors: str = "true", cut: float = 0, **solver: str) -> daskmem.Result:
        run = self.true if priors == "true" else self.fitted
        *others, dust = run.components
        run = run.replace(components=[*others, dust.replace(expand={"temperature": order})], solver=solver)
        if run.prior:
            count = len(COMPONENTS) + order
            covariance = np.load(self.folder / "truth" / "prior.npy")[:, :count, :count]
            run = run.replace(prior=daskmem.Prior(fields=run.prior.fields[:count], covariance=covariance))
        if cut:
            run = run.replace(mask=self.latitude > cut)
        return daskmem.separate(run, self.folder.with_name(f"{self.folder.name}-run"), report=False)

    def truth(self, name: str) -> np.ndarray:
        return hp.read_map(self.folder / "truth" / f"{name}.fits", dtype=float)

    def smooth(self, pixels: np.ndarray, result: daskmem.Result, arcmin: float) -> np.ndarray:
        extra = np.radians(np.sqrt(arcmin**2 - result.fwhm_arcmin**2) / 60)
        return hp.smoothing(pixels.astype(float), extra, iter=0, lmax=min(self.lmax, int(12 / extra)))

    def outcome(
        self, order: int, priors: str = "true", cut: float = 0, every: bool = False, **solver: str
    ) -> Outcome:
        result, seen = self.separate(order, priors, cut, **solver), self.latitude > (cut or -1)
        names = COMPONENTS if every else COMPONENTS[:1]
        errors = {
            name: self.smooth(result.map(name) - self.truth(name), result, SCORE_ARCMIN) for name in names
        }
        residual = np.where(seen, errors["cmb"], hp.UNSEEN)
        m, ell = np.meshgrid(*[np.arange(min(self.lmax, 200) + 1)] * 2, indexing="ij")
        weights = result.weights("100")[hp.Alm.getidx(self.lmax, np.maximum(ell, m), m)] / self.mean_weight
        return Outcome(
            hp.ud_grade(residual, min(result.nside, PICTURE_NSIDE), pess=True),
            {name: float(np.sqrt(np.mean(error[seen] ** 2))) for name, error in errors.items()},
            self.bands(*result.spectrum("cmb")),
            np.where(m <= ell, weights, np.nan),
            result.chi2_per_mode,
        )

    def bands(self, power: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        ell, width = np.arange(self.lmax + 1), 100 if self.lmax >= 1000 else max(self.lmax // 10, 2)
        to_d, true = ell * (ell + 1) / (2 * np.pi), np.loadtxt(self.folder / "truth" / "cmb.txt")[:, 1]
        parts = [slice(max(start, 2), start + width) for start in range(0, self.lmax + 2 - width, width)]
        return np.array(
            [
                (
                    ell[p].mean(),
                    np.mean(to_d[p] * power[p]),
                    np.linalg.norm(to_d[p] * sigma[p]) / len(ell[p]),
                    np.mean(to_d[p] * true[p]),
                )
                for p in parts
            ]
        ).T

    def temperatures(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Found and true intensity-weighted temperature at one degree, and their rms on the brighter half."""
        result = self.separate(2, "fitted")
        amplitude, moment = (
            self.smooth(self.truth(n), result, TEMPERATURE_ARCMIN) for n in ("dust", "dust_temperature_1")
        )
        true = self.fitted.components[-1].temperature_k + moment / amplitude
        run = self.fitted.replace(output={"fwhm_arcmin": TEMPERATURE_ARCMIN})
        found = daskmem.separate(run, result.folder, report=False).map("dust_temperature")
        return found, true, float(np.sqrt(np.mean((found - true)[amplitude > np.median(amplitude)] ** 2)))


def experiments(
    out: Path, nside: int, seed: int, instrument: str
) -> tuple[dict[str, Outcome], tuple[np.ndarray, np.ndarray, float]]:
    constant = Sky(out / "constant", nside, seed, instrument, 0.0)
    varying = Sky(out / "varying", nside, seed, instrument, 1.0)
    outcomes = {
        "constant T": constant.outcome(0),
        "constant T, isotropic weights": constant.outcome(0, weights="isotropic"),
        "constant T, 10° cut": constant.outcome(0, cut=10),
        "constant T, 10° cut, fitted priors": constant.outcome(0, "fitted", cut=10),
        "order 0": varying.outcome(0),
        "order 1": varying.outcome(1),
        "order 2": varying.outcome(2, every=True),
        "order 2, Wiener": varying.outcome(2, every=True, method="wiener"),
        "order 2, fitted priors": varying.outcome(2, "fitted", every=True),
    }
    temperatures = varying.temperatures()
    outcomes["order 2, 10° cut"] = varying.outcome(2, cut=10)
    outcomes["order 2, 10° cut, fitted priors"] = varying.outcome(2, "fitted", cut=10)
    outcomes["order 0, 25° cut"] = varying.outcome(0, cut=25)
    return outcomes, temperatures


def rms_above(residual: np.ndarray, degrees: float) -> float:
    latitude = np.abs(hp.pix2ang(hp.get_nside(residual), np.arange(len(residual)), lonlat=True)[1])
    return float(np.sqrt(np.mean(residual[(latitude > degrees) & hp.mask_good(residual)] ** 2)))


def table(outcomes: dict[str, Outcome], temperature_rms: float) -> str:
    lines = [
        "| experiment | CMB residual, uK | at \\|b\\| > 30° | worst band to l = 1800 "
        "| worst pull beyond | largest error beyond | chi² a mode |",
        "|---|--:|--:|--:|--:|--:|--:|",
    ]
    for name, outcome in outcomes.items():
        ell, found, sigma, true = outcome.bands
        low, high = ell < 1800, ell > 1800
        beyond = (
            f"{np.abs((found - true) / sigma)[high].max():.1f} | {(sigma / true)[high].max():.1%}"
            if high.any()
            else "- | -"
        )
        lines.append(
            f"| {name} | {outcome.rms['cmb']:.2f} | {rms_above(outcome.residual, 30):.2f} "
            f"| {np.abs(found / true - 1)[low].max():.1%} | {beyond} | {outcome.chi2:.2f} |"
        )
    lines += ["", "| rms error at order 2 | MEM | Wiener | MEM, fitted priors |", "|---|--:|--:|--:|"]
    for component in COMPONENTS:
        values = (
            outcomes[f"order 2{suffix}"].rms[component] for suffix in ("", ", Wiener", ", fitted priors")
        )
        lines.append(f"| {component} | " + " | ".join(f"{value:.4g}" for value in values) + " |")
    full, cut = (outcomes[name].weights[:, 2:] for name in ("constant T", "constant T, 10° cut"))
    lines += [
        "",
        f"- Dust temperature at 1°, fitted priors, brighter half of the sky: {temperature_rms:.3f} K rms.",
        f"- w_lm over its mean, 2 <= l <= 200: {np.nanmin(full):.2f} to {np.nanmax(full):.2f} on the "
        f"full sky, "
        f"{np.nanmin(cut):.2f} to {np.nanmax(cut):.2f} with the 10° cut.",
    ]
    return "\n".join(lines) + "\n"


def draw_maps(
    path: Path, maps: dict[str, np.ndarray], unit: str, low: float, high: float, colours: str
) -> None:
    columns = min(len(maps), 3)
    rows = -(-len(maps) // columns)
    figure = plt.figure(figsize=(4.6 * columns, 3.2 * rows))
    for number, (title, pixels) in enumerate(maps.items(), 1):
        hp.mollview(
            pixels, sub=(rows, columns, number), title=title, unit=unit, min=low, max=high, cmap=colours
        )
    figure.savefig(path, dpi=90)
    plt.close(figure)


def draw_spectra(path: Path, outcomes: dict[str, Outcome]) -> None:
    figure, (top, bottom) = plt.subplots(
        2, sharex=True, figsize=(8, 6.5), height_ratios=(3, 2), layout="constrained"
    )
    for shift, (name, outcome) in enumerate(outcomes.items()):
        ell, found, sigma, true = outcome.bands
        x = ell + (shift - len(outcomes) / 2) * 0.1 * (ell[2] - ell[1])
        top.errorbar(x, found, sigma, fmt="o", ms=3, lw=1, label=name)
        bottom.errorbar(x, 100 * (found / true - 1), 100 * sigma / true, fmt="o", ms=3, lw=1)
    top.plot(ell, true, "k", lw=0.8, label="input")
    top.set(yscale="log", ylabel=r"$\ell(\ell+1)C_\ell/2\pi$ [$\mu$K$^2$]")
    top.legend(frameon=False)
    bottom.axhline(0, color="k", lw=0.8)
    bottom.set(xlabel=r"multipole $\ell$", ylabel="found / input - 1 [%]", ylim=(-20, 20))
    figure.savefig(path, dpi=100)
    plt.close(figure)


def draw_weights(path: Path, outcomes: dict[str, Outcome]) -> None:
    figure, panels = plt.subplots(1, len(outcomes), figsize=(10, 4), layout="constrained")
    for axes, (name, outcome) in zip(panels, outcomes.items(), strict=True):
        figure.colorbar(
            axes.imshow(outcome.weights, origin="lower"), label=r"$w_{\ell m}$ / its full-sky mean"
        )
        axes.set(title=name, xlabel=r"$\ell$", ylabel="$m$")
    figure.savefig(path, dpi=100)
    plt.close(figure)


def draw(out: Path, outcomes: dict[str, Outcome], found: np.ndarray, true: np.ndarray) -> None:
    def some(*names: str) -> dict[str, Outcome]:
        return {name: outcomes[name] for name in names}

    shown = some("order 0", "order 1", "order 2", "constant T", "constant T, 10° cut", "order 0, 25° cut")
    draw_maps(
        out / "cmb_residuals.png", {name: o.residual for name, o in shown.items()}, "µK", -15, 15, "RdBu_r"
    )
    draw_maps(out / "dust_temperature.png", {"truth": true, "found": found}, "K", 13.5, 19, "viridis")
    draw_weights(out / "weights.png", some("constant T", "constant T, 10° cut"))
    draw_spectra(out / "spectra_orders.png", some("order 0", "order 1", "order 2"))
    draw_spectra(
        out / "spectra.png",
        some("order 2", "order 2, fitted priors", "order 2, 10° cut", "order 2, 10° cut, fitted priors"),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nside", type=int, default=256, help="lmax is 2.5 times this")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--instrument", choices=("paper", "planck2018"), default="paper")
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", daskmem.Notice)  # several experiments use a wrong model on purpose
    outcomes, (found, true, temperature_rms) = experiments(
        arguments.out, arguments.nside, arguments.seed, arguments.instrument
    )
    draw(arguments.out, outcomes, found, true)
    text = table(outcomes, temperature_rms)
    (arguments.out / "table.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
