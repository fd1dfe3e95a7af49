"""From a valid document to a `Detector`: defaults, and the rules that tie keys together."""

import dataclasses
from pathlib import Path

import numpy as np

from ehijax.detectors.data import Bins
from ehijax.detectors.energy_scale import EnergyScale
from ehijax.detectors.model import HIGHEST_ENERGY, Detector
from ehijax.detectors.resolution import Gaussian, Perfect, Photoelectrons, Resolution
from ehijax.errors import InputError
from ehijax.io.detectors.account import Account, blaming
from ehijax.io.detectors.background import is_inside, names_tables, read_background, with_densities
from ehijax.io.detectors.coverage import Window
from ehijax.io.detectors.reader import Reader
from ehijax.io.detectors.response import read_elements
from ehijax.io.detectors.schema import BinsFile, Document, EventsFile


def assemble(document: Document, folder: Path, account: Account) -> Detector:
    """The detector that `document` describes. The tables that it names lie relative to `folder`."""
    if sum(data is not None for data in (document.events, document.count, document.bins)) != 1:
        raise InputError("give exactly one of events, count and [bins] (events = [] for none)")
    reader = _reader(document, folder, account)
    bins = _bins(document, reader)
    window = _window(document, bins)
    resolution, scale = _resolution(document), document.energy_scale
    listed = None
    if document.events is not None:  # those in a table are read below, once the window is checked
        listed = np.array(document.events if isinstance(document.events, list) else [], float)
    detector = Detector(
        name=document.name,
        exposure=document.exposure_kg_day,
        window=np.array(window),
        resolution=resolution,
        elements=read_elements(
            document, reader, Window(window[0], window[1], reader.unit), resolution
        ),
        events=listed,
        count=document.count,
        bins=bins,
        cross_edges=None if document.crosses is None else np.array(document.crosses.edges),
        limit_method=document.limit_method,
        energy_scale=None if scale is None else EnergyScale(**dict(scale)),
        unit=reader.unit,
        dataset=document.dataset,
        citation=document.citation,
        caveats=tuple(document.caveats),
        notes=tuple(document.notes),
        needs_shell_model=document.needs_shell_model,
    )
    given = document.background
    densities = None
    if isinstance(document.events, EventsFile):
        is_apart = given is not None and names_tables(given.at_events)
        listed, densities = _events(document.events, detector, reader, not is_apart)
        detector = dataclasses.replace(detector, events=listed[is_inside(listed, detector)])
    if given is not None:
        if densities is not None and given.at_events is not None:
            raise InputError("the events' table has background densities too; remove at_events")
        background = read_background(given, detector, reader, listed)
        detector = dataclasses.replace(detector, background=background)
    return with_densities(detector, densities)


def with_other_events(
    detector: Detector, document: Document, file: str, account: Account
) -> Detector:
    """The `detector` of a `document`, with the events of the table `file` for its own data."""
    outside = document.events.outside if isinstance(document.events, EventsFile) else "refuse"
    reader = dataclasses.replace(_reader(document, Path(), account), takes_options=False)
    account.forget("events", "bins", "background.at_events", "background.per_bin")
    listed, densities = _events(EventsFile(file=file, outside=outside), detector, reader)
    with blaming(file):
        return with_densities(detector.with_events(listed[is_inside(listed, detector)]), densities)


def _reader(document: Document, folder: Path, account: Account) -> Reader:
    counts_light = document.resolution is not None and document.resolution.kind == "photoelectrons"
    unit = document.unit or ("PE" if counts_light else "keV")
    sections = document, *document.elements.values()
    is_quenched = any(section.mean or section.quenching for section in sections)
    return Reader(folder, unit, document.exposure_kg_day, account, is_quenched, document.verbatim)


def _events(
    source: EventsFile, detector: Detector, reader: Reader, read_densities: bool = True
) -> tuple[np.ndarray, np.ndarray | None]:
    """All the events of a table, and any densities at those in the window."""
    low, high = map(float, detector.window)
    window = None if source.outside == "drop" else [low, high]
    with reader.account.about("events"):
        listed, densities = reader.events(source, window, read_densities)
        inside = is_inside(listed, detector)
        if not inside.all():
            dropped = (
                f"outside the window from {low:g} to {high:g} {detector.unit} were dropped:"
                f" {np.sum(~inside):,} of {len(listed):,}"
            )
            if inside.any():
                reader.account.note(dropped)
            else:
                reader.account.doubt(f"{dropped}; check that they are in {detector.unit}")
    return listed, None if densities is None else densities[inside]


def _bins(document: Document, reader: Reader) -> Bins | None:
    given = document.bins
    if not isinstance(given, BinsFile):
        return None if given is None else Bins(**dict(given))
    with reader.account.about("bins"):
        return Bins(given.kind, *reader.bins(given, given.kind, document.background is None))


def _window(document: Document, bins: Bins | None) -> list[float]:
    if document.window is not None:
        if not document.window[0] < document.window[1] <= HIGHEST_ENERGY:
            raise InputError(f"window must be [low, high], rising and at most {HIGHEST_ENERGY:g}")
        return document.window
    if bins is not None:
        return [float(bins.edges[0]), float(bins.edges[-1])]
    if document.count is None or (document.resolution and document.resolution.kind != "perfect"):
        raise InputError("window is missing; add window = [low, high] for the range analysed")
    return [0.0, HIGHEST_ENERGY]


def _resolution(document: Document) -> Resolution:
    given = document.resolution
    if given is None:
        if document.count is None:
            raise InputError('[resolution] is missing; add it, with kind = "perfect" for none')
        return Perfect()
    if given.kind == "gaussian":
        return Gaussian(given.variance, given.sigma)
    if given.kind == "perfect":
        if given.variance or given.sigma:
            raise InputError(
                'a perfect resolution has no width; remove it or use kind = "gaussian"'
            )
        return Perfect()
    if given.variance or len(given.sigma) != 1:
        raise InputError("photoelectrons need one number, sigma: the width of a single one")
    return Photoelectrons(given.sigma[0])
