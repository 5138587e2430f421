"""A finished run, read from its store."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.maps.healpix_reader import UNSEEN
from daskmem.io.store.failures import explained_failures
from daskmem.io.store.folder import Folder
from daskmem.io.store.reading import Store, group
from daskmem.kernels.sphere.modes import mode_count, multipoles
from daskmem.result.bandpowers import Bandpowers, read_bandpowers, read_marginalised, read_posterior
from daskmem.result.parts import Part
from daskmem.run.schema import suggestion


class Result:
    """A finished run. Its arrays are read from the folder when you ask for them.

    A field is a map that was solved for: a component, or a term of its expansion. Maps are in RING order and
    have the output beam. alm are in healpy's order, and spectra start at l = 0; neither has a beam. In a
    polarised run a map has one row for each Stokes parameter.

    Parameters
    ----------
    folder : path
        The output folder of `separate`, or a zip file of it.

    Attributes
    ----------
    fields : tuple of str
        The names of all the fields.
    local : tuple of str
        Those that were found by the needlet ILC.
    parameters : tuple of str
        The names of the maps of spectral parameters, such as "dust_temperature".
    sums : tuple of str
        The names of the sums of components that the channels cannot tell apart.
    channels : tuple of str
        The channels' names.
    fitted : dict
        The `value` and `sigma` of each fitted gain, angle or spectral parameter, and of r.
    notices : tuple of str
        The run's warnings.
    lmax, nside : int
        The highest multipole, and the maps' resolution.
    fwhm_arcmin : float
        The maps' Gaussian beam.
    stokes : str
        "I", "QU" or "IQU".
    alpha, chi2_per_mode : float
        The entropy's weight and the mean chi^2 of the per-mode solve, or NaN if there was none.
    unconverged : int
        The number of modes for which that solve did not converge.
    seconds : dict
        The time that each stage took.
    folder : str
        Where it is stored.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        with explained_failures(Folder.at(folder)):
            self._store = Store.find(folder)
        if (description := self._store.description()) is None:
            raise InputError(
                f"the run in {self._store.out.address} is not finished; run the separation again to resume it"
            )
        self._run: dict[str, Any] = description
        self.folder: str = self._store.out.address
        self.lmax: int = description["lmax"]
        self.nside: int = description["nside"]
        self.fwhm_arcmin: float = description["fwhm_arcmin"]
        self.stokes: str = description.get("stokes", "I")
        self._parts = Part.all_of(self._store, description)
        self._spins = [part for part in self._parts if part.letter != "B"]
        self.channels, self.fields, self.parameters, self.sums, self.local, self._mapped = (
            tuple(dict.fromkeys(name for part in self._spins for name in part.names(listing)))
            for listing in ("channels", "fields", "parameters", "sums", "local", "mapped")
        )
        self.fitted: dict[str, dict[str, Any]] = description.get("fitted", {})
        self.alpha, self.chi2_per_mode = (
            math.nan if description[key] is None else float(description[key])
            for key in ("alpha", "chi2_per_mode")
        )
        self.unconverged: int = sum(part.described["unconverged"] for part in self._spins)
        self.notices: tuple[str, ...] = tuple(description["notices"])
        self.seconds: dict[str, float] = description["seconds"]

    def __repr__(self) -> str:
        return f"<Result {self.folder!r}: {', '.join(self.fields)} at nside {self.nside}, lmax {self.lmax}>"

    def map(self, name: str) -> np.ndarray:
        """Read a map. A field that `[output] fields` left out is made now, from its alm.

        Parameters
        ----------
        name : str
            One of `fields`, `parameters` or `sums`.

        Returns
        -------
        numpy.ndarray
            (pixel), or (stokes, pixel) with zeros for any Stokes parameter that the field lacks. A
            parameter's map is `healpy.UNSEEN` where it is not detected.
        """
        _index(name, self.fields + self.parameters + self.sums)
        if name in self.sums:
            return np.sum([weight * self.map(field) for field, weight in self._terms(name).items()], axis=0)
        if name in self.fields:
            return self._stacked("fields", name, lambda part: part.field_map(name))
        part, entry = self._entry(name)
        return _with_unseen(part.read(group("parameters", entry.get("stored_as", name))))

    def unit(self, name: str) -> str:
        """Give the unit of a map.

        Parameters
        ----------
        name : str
            One of `fields`, `parameters` or `sums`.

        Returns
        -------
        str
            Such as "uK_CMB".
        """
        return str(self._entry(next(iter(self._terms(name))) if name in self.sums else name)[1]["unit"])

    def _terms(self, name: str) -> dict[str, float]:
        """Of a sum: each field's weight."""
        return next(p.described["local_priors"]["sums"][name] for p in self._spins if name in p.names("sums"))

    def alm(self, field: str, part: str | None = None) -> np.ndarray:
        """Read a field's alm, which have no beam.

        Parameters
        ----------
        field : str
            One of `fields`.
        part : {"T", "E", "B"}, optional
            The default is all that the run has.

        Returns
        -------
        numpy.ndarray
            (mode), or (part, mode) for all the parts of a polarised run.
        """
        if part is None and len(self._parts) > 1:
            _index(field, self.fields)
            none = np.zeros(mode_count(self.lmax), complex)
            return np.array(
                [self.alm(field, p.letter) if field in p.names("fields") else none for p in self._parts]
            )
        own, row = self._find(field, part)
        return own.solution(row)

    def spectrum(self, field: str, pair: str = "TT") -> tuple[np.ndarray, np.ndarray]:
        """Read a field's power spectrum, with no beam or noise, for a quick look.

        On a cut sky the errors at neighbouring l are correlated, and below l = 20 they are only rough. For a
        likelihood, use `bandpowers`.

        Parameters
        ----------
        field : str
            One of `fields`.
        pair : str, default "TT"
            Or "TE", "TB", "EE", "EB" or "BB".

        Returns
        -------
        c_l : numpy.ndarray
            (l), in the square of the field's unit.
        sigma : numpy.ndarray
            Its standard error, with cosmic variance. It is infinite where no channel sees the field.
        """
        letters = [part.letter for part in self._parts]
        pairs = tuple(map("".join, combinations_with_replacement(letters, 2)))
        _index(pair, pairs)
        (own, row), _ = (self._find(field, letter) for letter in pair)
        if field in own.names("under_priors"):
            raise InputError(
                f"{field!r} was solved under local priors, which shrink its map by more in some places than "
                'in others, so it has no unbiased spectrum. Use priors = "global", or local = true on the CMB'
            )
        if pair[0] == pair[1]:
            return own.read("spectra", "TT", np.s_[:, row]), own.read("spectra", "sigma", np.s_[:, row])
        own.require("spectra")
        path = group("between_parts", f"{pair} {field}" if field in self.local else pair)
        top, record = self._top, self._store.record(path)
        column = np.s_[:, record.summary["fields"].index(field) if record else 0]
        return top.read(path, "C_l", column), top.read(path, "sigma", column)

    def bandpowers(self, name: str, pair: str | Sequence[str] = "TT", other: str | None = None) -> Bandpowers:
        """The bandpowers of a field or a channel, which the run's [spectra] table asked for.

        Parameters
        ----------
        name : str
            The field or the channel.
        pair : str or list of str
            "TT", "TE", "TB", "EE", "EB" or "BB". With a list, the spectra follow each other under one
            covariance.
        other : str, optional
            A second channel, for a cross-spectrum. The second letter of `pair` is its part.

        Returns
        -------
        Bandpowers
            With their windows and covariance.
        """
        pairs = [pair] if isinstance(pair, str) else pair
        return read_bandpowers(self._top, [(name, other or name, own) for own in pairs])

    def r_posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """Read the posterior of r, which the run's [tensors] table asked for.

        `fitted["r"]` has its mean, its width, and the upper limit for r >= 0.

        Returns
        -------
        r : numpy.ndarray
            An even grid, which includes negative values.
        density : numpy.ndarray
            The probability density on it.
        """
        return read_posterior(self._top)

    def marginalised_bb(self) -> Bandpowers:
        """Read the CMB's BB from the fit of r, with the foregrounds integrated out.

        Returns
        -------
        Bandpowers
            In uK_CMB^2.
        """
        return read_marginalised(self._top)

    @property
    def _top(self) -> Part:
        """For the products that belong to the whole run."""
        return replace(self._parts[0], spin=0)

    def response(self, field: str, part: str | None = None) -> np.ndarray:
        """Read how much of the true field is in its map. A prior makes this less than 1 where noise wins.

        Parameters
        ----------
        field : str
            One of `fields`.
        part : {"T", "E", "B"}, optional
            The default is "T".

        Returns
        -------
        numpy.ndarray
            (l): the expected cross-spectrum of the map with the truth, over the truth's spectrum.
        """
        own, row = self._find(field, part)
        if (record := self._store.record(own.path("errors"))) and "response" not in record.arrays:
            raise InputError(f"the run in {self.folder} is from before responses were stored; run it again")
        return own.read("errors", "response", np.s_[:, row])

    def half_difference(self, field: str) -> np.ndarray:
        """Read a realisation of a map's noise: half the difference of the maps from the two splits.

        Parameters
        ----------
        field : str
            One of `fields`.

        Returns
        -------
        numpy.ndarray
            Shaped like the map.
        """
        _index(field, self.fields)
        if not any(part.described.get("splits") for part in self._spins):
            raise InputError("this result has no half-differences: none of its channels has splits")
        return self._stacked("fields", field, lambda part: part.field_map(field, True), only_with="splits")

    def error_spectrum(self, field: str, part: str | None = None) -> np.ndarray:
        """Read the expected spectrum of a field's error, which is the solution less the truth.

        Parameters
        ----------
        field : str
            One of `fields`.
        part : {"T", "E", "B"}, optional
            The default is "T".

        Returns
        -------
        numpy.ndarray
            C_l (l), away from any cut.
        """
        own, row = self._find(field, part)
        return own.read("errors", "TT", np.s_[:, row])

    def map_error(self, field: str, stokes: str | None = None) -> float:
        """Give the expected rms error of a field's map, over the seen sky.

        Parameters
        ----------
        field : str
            One of `fields`.
        stokes : {"I", "Q", "U"}, optional
            The default is the first that the run has.

        Returns
        -------
        float
            In the field's unit.
        """
        _index(stokes := stokes or self.stokes[0], tuple(self.stokes))
        own, row = self._find(field, "T" if stokes == "I" else "E")
        own.require("errors")
        return float(own.described["fields"][row]["error"])

    def error_map(self, field: str, noise_only: bool = False) -> np.ndarray:
        """Read the rms error in each pixel of a map.

        Parameters
        ----------
        field : str
            A local field. Under local priors it may be any field, parameter or sum.
        noise_only : bool, default False
            Leave out the foregrounds that remain, and count only the noise.

        Returns
        -------
        numpy.ndarray
            Shaped like the map, with `healpy.UNSEEN` in the cut.
        """
        _index(field, self.fields + self.parameters + self.sums)
        array = "noise" if noise_only else "total"
        if field in self.local or not any(part.names("under_priors") for part in self._spins):
            return self._confidence(field, array)
        if field in self.parameters:
            return _with_unseen(self._entry(field)[0].error_map(field, array))
        listing = "sums" if field in self.sums else "fields"
        return self._stacked(listing, field, lambda part: part.error_map(field, array))

    def confidence_mask(self, field: str) -> np.ndarray:
        """Read where a local field's map can be trusted. Its spectrum was measured there.

        Parameters
        ----------
        field : str
            One of `local`.

        Returns
        -------
        numpy.ndarray of bool
            Shaped like the map.
        """
        return self._confidence(field, "trusted")

    def prior(self, part: str | None = None) -> np.ndarray:
        """Read the prior of the per-mode solve, whether it was given or fitted.

        Parameters
        ----------
        part : {"T", "E", "B"}, optional
            The default is "T".

        Returns
        -------
        numpy.ndarray
            C_l (l, field, field), in the order of `fields`. Fields that lack this part have zeros.
        """
        own = self._modelled(part, "prior")
        prior, rows = own.read("model", "prior"), list(map(self.fields.index, own.names("fields")))
        whole = np.zeros((len(prior), len(self.fields), len(self.fields)))
        whole[:, np.array(rows)[:, None], rows] = prior
        return whole

    def residual(self, channel: str) -> np.ndarray:
        """Read a channel's map less all the fields that were found.

        Parameters
        ----------
        channel : str
            One of `channels`.

        Returns
        -------
        numpy.ndarray
            In the channel's unit and at `residual_nside`, for the Stokes parameters that it has.
        """
        _index(channel, self.channels)
        maps = [s.read(group("residuals", channel)) for s in self._spins if channel in s.names("channels")]
        return np.vstack(maps) if len(maps) > 1 else maps[0]

    def chi2(self, part: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Read how well the per-mode solve fits the data.

        Parameters
        ----------
        part : {"T", "E", "B"}, optional
            The default is "T".

        Returns
        -------
        found : numpy.ndarray
            (l): chi^2 for each mode, summed over the channels.
        expected : numpy.ndarray
            What a right model would give.
        """
        own = self._modelled(part, "chi^2")
        return own.read("errors", "chi2"), own.read("errors", "chi2_expected")

    def weights(self, channel: str, part: str | None = None) -> np.ndarray:
        """Read w_lm, the weight of each mode of a channel in the per-mode solve.

        Parameters
        ----------
        channel : str
            One of `channels`.
        part : {"T", "E", "B"}, optional
            The default is "T".

        Returns
        -------
        numpy.ndarray
            (mode), in the channel's unit to the power -2.
        """
        _, index = self._find(channel, part, "channels")
        own = self._modelled(part, "w_lm")
        weights, modes = own.weights(), (0, mode_count(self.lmax))
        white, ell = (
            weights.scale[index] * weights.pattern_span(weights.pattern[index], modes),
            multipoles(self.lmax, modes),
        )
        return white * (ell >= own.spin) / own.read("model", "noise_transfer", np.s_[:, index])[ell]

    def _part(self, letter: str | None) -> Part:
        if letter is None and "I" not in self.stokes:
            raise InputError('this result has no intensity; name the part, "E" or "B"')
        return self._parts[_index(letter or "T", tuple(part.letter for part in self._parts))]

    def _find(self, name: str, letter: str | None, listing: str = "fields") -> tuple[Part, int]:
        """The part, and where in it that field or channel is."""
        _index(name, getattr(self, listing))
        if name not in (names := (part := self._part(letter)).names(listing)):
            raise InputError(f"{name!r} has no {'polarisation' if part.spin else 'intensity'} in this result")
        return part, names.index(name)

    def _entry(self, name: str) -> tuple[Part, dict[str, Any]]:
        _index(name, self.fields + self.parameters)
        entries = (
            (part, entry)
            for part in self._spins
            for entry in part.described["fields"] + part.described["parameters"]
        )
        return next((part, entry) for part, entry in entries if entry["name"] == name)

    def _modelled(self, letter: str | None, what: str) -> Part:
        if not (part := self._part(letter)).has_model:
            why = "its priors are local" if part.names("under_priors") else "all its fields are local"
            raise InputError(f"this result has no {what}: {why}, so there was no per-mode solve")
        return part

    def _stacked(
        self, listing: str, name: str, read: Callable[[Part], np.ndarray], only_with: str = "fields"
    ) -> np.ndarray:
        """For all Stokes parameters. Spins that lack the name, or the entry `only_with`, have zeros."""
        found = {
            part.stokes: _with_unseen(read(part))
            for part in self._spins
            if name in part.names(listing) and part.described[only_with]
        }
        if self.stokes == "I":
            return found["I"]
        none, count = np.zeros((), next(iter(found.values())).dtype), 12 * self.nside**2
        return np.vstack(
            [np.broadcast_to(found.get(s.stokes, none), (len(s.stokes), count)) for s in self._spins]
        )

    def _confidence(self, field: str, array: str) -> np.ndarray:
        _index(field, self.fields)
        if field not in self.local and any(part.names("under_priors") for part in self._spins):
            raise InputError(f"{field!r} is not local, so it has no mask; compare its map with its error_map")
        if field not in self.local:
            raise InputError(
                f"{field!r} is not local, so its error is one number for the whole sky: map_error. "
                'With priors = "local" it would have a map'
            )
        return self._stacked("local", field, lambda part: part.read(group("confidence", field), array))


def _with_unseen(values: np.ndarray) -> np.ndarray:
    if values.dtype != bool:
        values[np.isnan(values)] = UNSEEN
    return values


def _index(name: str, names: tuple[str, ...]) -> int:
    if name not in names:
        raise InputError(f"this result has no {name!r}; {suggestion(name, list(names))}")
    return names.index(name)


def fitted_text(entry: dict[str, Any]) -> str:
    """One entry of `Result.fitted`, for people."""
    if not entry["measured"]:
        return f"{entry['value']:g}, not measured"
    digits = min(max(1 - math.floor(math.log10(entry["sigma"] or 1)), 2), 8)
    limit = f", under {entry['upper_95']:.{digits}f} (95%)" if "upper_95" in entry else ""
    return f"{entry['value']:.{digits}f} +- {entry['sigma']:.{digits}f}{limit}"
