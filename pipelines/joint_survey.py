"""Planck with three deep channels on a fifth of the sky, beside Planck alone and those channels everywhere.

    python pipelines/joint_survey.py TEMPLATES [--figure docs/figures/joint_survey.png]

TEMPLATES is the folder that template_sky.py needs. The deep channels are the SO LAT's at 93, 145 and 225 GHz,
with white noise unless a row says otherwise. Errors are rms at 15 arcmin. Each cell has three ratios:

    inside    more than 5 degrees inside the edge, over the error with unfiltered deep channels everywhere
    edge      within 5 degrees of the edge, on either side, over the error of Planck alone
    outside   further out, over the error of Planck alone

The first table of each sky is for its faintest 73%, and the second takes in the Galactic plane.
"""

import argparse
import itertools
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import healpy as hp
import numpy as np
import template_sky

import daskmem
from daskmem.base.errors import Findings
from daskmem.simulator.realistic import RealisticSky
from daskmem.simulator.survey import Survey
from daskmem.simulator.templates import load_templates
from daskmem.sky.beams import map_window
from daskmem.sky.fields import Field
from daskmem.sky.instruments import INSTRUMENTS
from daskmem.sky.laws import CMB

ARCMIN, MARGIN, AREA, FAINT = 15, 5, 0.2, 0.73
CENTRES = (280, -35), (350, -50)  # of the two surveys, which both reach the plane
DEEP = INSTRUMENTS["so_lat"][2:5]
SECOND = tuple(own._replace(name=f"act {own.name}") for own in INSTRUMENTS["act_dr6"])
LOCAL = [{"kind": "cmb", "local": True}, {"kind": "tsz", "local": True}]


@dataclass(frozen=True)
class Case:
    filter_ell: float = 0
    knee: tuple[float, float] = (0, -3)
    has_second: bool = False
    has_holes: bool = False


CASES = {
    "sharp edge": Case(),
    "filtered below l = 60": Case(filter_ell=60),
    "filtered, with a knee at l = 150": Case(filter_ell=60, knee=(150, -3)),
    "two surveys that overlap": Case(has_second=True),
    "300 holes in each deep channel": Case(has_holes=True),
}


def degrees_inside(nside: int, centre: tuple[float, float]) -> np.ndarray:
    """(pixel): the distance from a cap's edge, which is negative outside it."""
    cosine = hp.ang2vec(*centre, lonlat=True) @ hp.pix2vec(nside, np.arange(12 * nside**2))
    return np.degrees(np.arccos(1 - 2 * AREA) - np.arccos(cosine.clip(-1, 1)))


def with_holes(seen: np.ndarray, nside: int, seed: int, count: int = 300, arcmin: float = 30) -> np.ndarray:
    seen = seen.copy()
    for pixel in np.random.default_rng(seed).choice(np.flatnonzero(seen), count):
        seen[hp.query_disc(nside, hp.pix2vec(nside, pixel), np.radians(arcmin / 60))] = False
    return seen


class EvenSurvey(Survey):
    """Its deep channels see the whole sky evenly, so that a run can cut them to any footprint."""

    def _pattern(self, index: int) -> np.ndarray:
        return np.ones(12 * self.sky.nside**2) if self.is_on_the_ground(index) else super()._pattern(index)


@dataclass(frozen=True)
class Trial:
    sky: RealisticSky
    stokes: str = "IQU"

    @cached_property
    def survey(self) -> Survey:
        planck = INSTRUMENTS["planck2018"]
        return EvenSurvey(
            self.sky, planck + DEEP + SECOND, "scan", knee=(0, -3), stokes=self.stokes, ground=6
        )

    @cached_property
    def channels(self) -> list[daskmem.Channel]:
        return [self.survey.channel(index) for index in range(15)]

    def errors(self, channels: list[daskmem.Channel]) -> dict[str, np.ndarray]:
        """Maps of the errors in T, y, E and B."""
        sky, output = self.sky, {"fwhm_arcmin": ARCMIN}
        run = daskmem.Run(
            lmax=sky.lmax,
            channels=channels,
            components=LOCAL,
            coverage="each",
            stokes=self.stokes,
            output=output,
        )
        result, window = daskmem.separate(run), map_window(ARCMIN, sky.nside, sky.lmax, 0)
        found = {"T": np.atleast_2d(result.alm("cmb")) - sky.amplitudes["cmb"]}
        found["y"] = 1e6 * (np.atleast_2d(result.alm("tsz"))[:1] - sky.amplitudes["tsz"])
        if "Q" in self.stokes:
            e, b = result.alm("cmb")[1:] - self.survey.polarised.truth(Field("cmb", "cmb", CMB()))
            found |= {"E": [e], "B": [b]}
        return {name: sky.synthesise(alm[0] * (sky.ell > 1), window) for name, alm in found.items()}

    @cached_property
    def alone(self) -> dict[str, np.ndarray]:
        return self.errors(self.channels[:9])

    @cached_property
    def everywhere(self) -> dict[str, np.ndarray]:
        return self.errors(self.channels[:12])

    def joint(self, case: Case) -> dict[str, np.ndarray]:
        nside, survey = self.sky.nside, replace(self.survey, filter_ell=case.filter_ell, knee=case.knee)
        first, second = (degrees_inside(nside, centre) > 0 for centre in CENTRES)
        deep = [survey.channel(i) for i in (9, 10, 11)] if case.filter_ell else self.channels[9:12]
        deep = [
            own.replace(mask=with_holes(first, nside, i) if case.has_holes else first)
            for i, own in enumerate(deep)
        ]
        deep += [own.replace(mask=second) for own in self.channels[12:] if case.has_second]
        return self.errors(self.channels[:9] + deep)

    @cached_property
    def is_faint(self) -> np.ndarray:
        """The share of the sky that is faintest at 30 and 353 GHz."""
        maps = [np.atleast_2d(self.channels[index].map)[0].astype(float) for index in (0, 6)]
        brightness = hp.smoothing(sum(values / values.std() for values in maps), np.radians(3), iter=0)
        return brightness < np.quantile(brightness, FAINT)

    def best(self, case: Case, is_filtered: bool = False) -> dict[str, np.ndarray]:
        """The errors if that case's deep channels saw the whole sky, with or without their filter."""
        if case.knee[0] or is_filtered:
            survey = replace(self.survey, knee=case.knee, filter_ell=case.filter_ell * is_filtered)
            return self.errors(self.channels[:9] + [survey.channel(index) for index in (9, 10, 11)])
        return self.errors(self.channels) if case.has_second else self.everywhere

    def ratios(self, case: Case, joint: dict, best: dict, among: np.ndarray | bool) -> dict[str, list[float]]:
        """Inside, at the edge and outside. Two surveys are judged inside where they overlap."""
        distances = np.array([degrees_inside(self.sky.nside, own) for own in CENTRES[: 1 + case.has_second]])
        zones = (
            (among & (distances.min(axis=0) > MARGIN), best),
            (among & (np.abs(distances).min(axis=0) <= MARGIN), self.alone),
            (among & (distances.max(axis=0) < -MARGIN), self.alone),
        )
        return {
            name: [rms(own[where]) / rms(other[name][where]) for where, other in zones]
            for name, own in joint.items()
        }


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def skies(templates: Path, nside: int, seed: int) -> dict[str, RealisticSky]:
    maps = {"realistic": {}, "templates": template_sky.templates(templates, nside, seed, polarised=True)}
    scatter = {"dust": 1.0, "synchrotron": 0.1}
    loaded = {
        name: load_templates(own, RealisticSky.ingredients, nside, True, Findings())
        for name, own in maps.items()
    }
    return {name: RealisticSky(nside, 2 * nside, seed, scatter, own) for name, own in loaded.items()}


def draw(trial: Trial, joint: dict[str, np.ndarray], path: Path) -> None:
    import matplotlib.pyplot as plt

    plt.figure(figsize=(12, 7.4))
    panels = [
        (name, title, errors)
        for name in "TB"
        for title, errors in (("Planck alone", trial.alone), ("joined", joint))
    ]
    for number, (name, title, errors) in enumerate(panels, 1):
        limit = round(2.5 * np.median(np.abs(trial.alone[name])) / 0.67)
        hp.mollview(
            errors[name],
            title=f"Error in {name}: {title}",
            unit="µK",
            min=-limit,
            max=limit,
            cmap="RdBu_r",
            sub=(2, 2, number),
        )
    plt.savefig(path, dpi=90, bbox_inches="tight")


def tables(name: str, trial: Trial, cases: list[str], figure: Path | None) -> None:
    parts = {"faint sky": trial.is_faint, "whole sky": True}
    inside = degrees_inside(trial.sky.nside, CENTRES[0]) > MARGIN
    rows = {part: {} for part in parts}
    for part, among in parts.items():
        sizes = (
            [rms(own[key][inside & among]) for own in (trial.alone, trial.everywhere)] for key in trial.alone
        )
        rows[part]["error inside: Planck alone, deep everywhere"] = list(sizes)
    for title in cases:
        joint = trial.joint(case := CASES[title])
        bests = {title: trial.best(case)}
        if case.filter_ell and not case.knee[0]:
            bests["the same, over filtered channels on the whole sky"] = trial.best(case, is_filtered=True)
        for (part, among), (label, best) in itertools.product(parts.items(), bests.items()):
            rows[part][label] = trial.ratios(case, joint, best, among).values()
        if figure and case == Case():
            draw(trial, joint, figure)
    for part, table in rows.items():
        print(f"| {name}, {part} | " + " | ".join(trial.alone) + " |\n|---|" + "--:|" * len(trial.alone))
        for title, cells in table.items():
            print(f"| {title} | " + " | ".join(", ".join(f"{v:.2f}" for v in own) for own in cells) + " |")
        print(flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("templates", type=Path)
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--stokes", default="IQU", choices=("I", "IQU"))
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)), help="by number, from 0")
    parser.add_argument("--figure", type=Path)
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", daskmem.Notice)
    for name, sky in skies(options.templates, options.nside, options.seed).items():
        tables(name, Trial(sky, options.stokes), [list(CASES)[i] for i in options.cases], options.figure)


if __name__ == "__main__":
    main()
