"""The guided set-up leads from a folder of files to a running instrument, in five steps."""

from functools import partial
from pathlib import Path
from typing import Any

from markupsafe import Markup

from unlap.formats.file_patterns import guess_patterns
from unlap.formats.instrument_file import preset_names
from unlap.model.condition import MAX_CONDITIONS
from unlap.model.errors import InputError
from unlap.model.ion import Ion
from unlap.model.presentation import mz_text
from unlap_dashboard.components import parts
from unlap_dashboard.components.drop import pending
from unlap_dashboard.components.formatting import count, listed, number, sentence
from unlap_dashboard.components.markup import Content, tag
from unlap_dashboard.server import setup
from unlap_dashboard.server.drafts import Draft, field_value
from unlap_dashboard.server.offline import split_list
from unlap_dashboard.server.setup import Learnt, Listing, NewestFiles
from unlap_dashboard.server.tab import Tab
from unlap_dashboard.views.base import Blocks, View

_STEPS = {
    "folder": "1 Folder",
    "files": "2 Files",
    "light": "3 First light",
    "targets": "4 Targets",
    "live": "5 Go live",
}
_OPTIONS = {"time_unit": "Time unit", "bin_ns": "Bin (ns)", "channel": "Channel", "part": "Part"}
_FLAGS = {f"--{key.replace('_', '-')}": label for key, label in _OPTIONS.items()} | {"--eject-us": "Ejection"}
_REFRESH_S, _MAX_FOLDERS, _MAX_IONS = 3, 60, 200  # between listings, and the most of each that a step shows
_VERBATIM = {"autocapitalize": "off", "spellcheck": "false"}


class SetupView(View):
    """What was typed is in the address. What was learnt from it is kept only while the tab is open."""

    path, title, of_instrument = "setup", "Set up an instrument", False

    def __init__(self, tab: Tab) -> None:
        super().__init__(tab)
        self._listing: Listing | None = None
        self._patterns: list[str] = []
        self._last_source: dict[str, Any] = {}
        self._opened = 0  # folders, by a button; each replaces what was typed
        self._learning: partial[Learnt] | None = None
        self._learnt: Learnt | None = None
        self._targets: list[Any] | None = None
        self._sample: tuple[object, NewestFiles] | None = None

    def is_stale(self) -> bool:
        return False

    @property
    def _file(self) -> Path:
        return self.tab.backend.setup_file or Path()

    def render(self) -> Blocks:
        tab = self.tab
        if self._file.exists():
            tab.extras["go"] = "/"
            return {"top": parts.quiet("Going live…")}
        folder, step = tab.state.get("folder", "."), tab.choice("step", _STEPS)
        result = tab.latest_result(
            "list", (folder, tab.now // _REFRESH_S), partial(setup.list_folder, folder)
        )
        if result is None:
            return {"top": parts.quiet("Looking into the folder…")}
        listing = result.value
        if listing and self._listing and listing.path != self._listing.path:
            tab.change({"patterns": ""})
        self._listing = listing or self._listing
        body: Content
        if listing is None or step == "folder":
            step, body = "folder", self._folder(listing, result.error)
        else:
            typed = [text.strip() for text in tab.state.get("patterns", "").split(",") if text.strip()]
            self._patterns = typed[:MAX_CONDITIONS] or guess_patterns(listing.files)
            if (source := self._source(listing)) != self._last_source:
                self._last_source = source
                self._forget()
            if step == "files":
                body = self._files(listing)
            elif step == "light" or self._learnt is None:
                step, body = "light", self._light()
            elif step == "targets" or self._targets is None:
                step, body = "targets", self._pick(self._learnt)
            else:
                body = self._live()
        card = parts.card(_STEPS[step][2:], tag("div.stack", body, data_key=step))
        return {"controls": parts.bar(parts.switch("Step", "step", _STEPS, step)), "top": card}

    def act(self, action: str, fields: dict[str, str]) -> None:
        tab = self.tab
        if action == "folder":
            tab.change(fields)
            self._opened += 1
        elif action == "files":
            tab.change(fields | {"patterns": ", ".join(self._patterns)})
            self._forget()
        elif action == "light" and self._listing:
            tab.change(fields | {"patterns": ", ".join(self._patterns)})  # no longer guessed anew
            times = [tab.state.get(f"eject.{pattern}", "") for pattern in self._patterns]
            choices = times, fields.get("ions", ""), fields.get("preset", "")
            sample = NewestFiles.of(self._listing, self._patterns, self._options())
            self._learning = partial(tab.backend.offline_process.call, setup.learn, sample, *choices)
            self._learnt = self._targets = None
        elif action == "targets":
            self._targets = _chosen(fields)
            tab.change({"step": "live", "more": fields.get("more", "")})
        elif action == "live":
            tab.do(
                partial(setup.go_live, self._file, self._text(fields.get("name", ""))), "the file is written"
            )

    def _forget(self) -> None:
        self._learning = self._learnt = self._targets = None

    def _folder(self, listing: Listing | None, error: str | None) -> Content:
        shown = str(listing.path) if listing else self.tab.state.get("folder", "")
        entry = parts.field(
            "Folder", "folder", shown, ".wide", data_set=True, data_key=self._opened, **_VERBATIM
        )
        top = (
            tag("p", "Choose the folder on this machine where the instrument's software saves its files."),
            parts.bar(entry),
        )
        if listing is None:
            return top, parts.notice("bad", error)
        path, files = listing.path, list(listing.files)
        inside = [
            parts.button(f"{name}/", "folder", folder=str(path / name))
            for name in listing.folders[:_MAX_FOLDERS]
        ]
        held = (
            f"It holds {count(len(files), 'file')}: {listed(files[::-1])}." if files else "It holds no files."
        )
        return (
            top,
            parts.bar(
                parts.button("↑ Up", "folder", "", path == path.parent, folder=str(path.parent)), inside
            ),
            tag("p.lines", held, not files and " The next steps need those of one cycle."),
            parts.bar(parts.setter("Use this folder", {"step": "files"}, ".primary", disabled=not files)),
        )

    def _options(self) -> dict[str, Any]:
        values = {key: field_value(self.tab.state.get(key, ""), key == "time_unit") for key in _OPTIONS}
        return {key: value for key, value in values.items() if isinstance(value, str | int | float)}

    def _source(self, listing: Listing) -> dict[str, Any]:
        return {"kind": "folder", "path": str(listing.path), "patterns": self._patterns} | self._options()

    def _files(self, listing: Listing) -> Content:
        tab, patterns, options = self.tab, self._patterns, self._options()
        *groups, others = listing.matching(patterns)
        key = listing.path, tuple(patterns), tuple(options.items()), tuple(map(bool, groups))
        if self._sample is None or self._sample[0] != key:  # not at each new file, or it would never be read
            self._sample = key, NewestFiles.of(listing, patterns, options)
        work = partial(tab.backend.offline_process.call, setup.contents, sample := self._sample[1])
        result = tab.result_of("contents", sample, work, tab.backend.offline)
        waiting = ("error", result.error) if result and result.error else ("", "Reading…")
        held = (result and result.value) or [waiting] * len(patterns)
        rows = (self._pattern(*row) for row in zip(patterns, groups, held, strict=True))
        table = parts.table(("Pattern", "Files#", "Newest", "It holds", "Ejection (µs)"), rows)
        extras = (
            parts.field(label, key, tab.state.get(key, ""), ".short", data_set=True)
            for key, label in _OPTIONS.items()
        )
        entry = parts.field("Patterns", "patterns", ", ".join(patterns), ".wide", data_set=True, **_VERBATIM)
        ready = all(kind in ("table", "spectrum") for kind, _ in held)
        return (
            tag(
                "p",
                "Give one pattern for each condition, in the order in which they are acquired, "
                "or one for peak tables. * stands for anything.",
            ),
            parts.bar(entry),
            tag("details", tag("summary", "For files that do not state their own axis"), parts.bar(extras)),
            tag(
                "form.stack",
                table,
                bool(others)
                and parts.notice(
                    "idle", f"Not taken: {count(len(others), 'file')}, such as {listed(others[::-1], 3)}."
                ),
                tag("input", type="hidden", name="step", value="light"),
                parts.bar(tag("button.primary", "Next", disabled=not ready)),
                data_act="files",
            ),
        )

    def _pattern(self, pattern: str, names: list[str], held: tuple[str, str]) -> Markup:
        (kind, words), key = held, f"eject.{pattern}"
        time = {
            "data_set": True,
            "type": "number",
            "step": "any",
            "min": 0,
            "aria_label": f"Ejection of {pattern}",
        }
        return tag(
            "tr",
            tag("td", tag("code", pattern)),
            tag("td.number", f"{len(names):,}"),
            tag("td", names[-1:]),
            tag("td.prose", pending("", words, _FLAGS) if kind == "error" else words),
            tag(
                "td",
                "Its own"
                if kind == "table"
                else tag("input", name=key, value=self.tab.state.get(key), **time),
            ),
            data_key=pattern,
        )

    def _light(self) -> Content:
        tab, outcome = self.tab, None
        ions = parts.field("Ions in the sample", "ions", tab.state.get("ions", "air"), ".wide", **_VERBATIM)
        presets = {name: name for name in preset_names()}
        preset = parts.select(
            "Or skip it, and start from",
            "preset",
            presets,
            tab.choice("preset", presets, "infitof"),
            live=False,
        )
        if self._learning is not None:
            result = tab.result_of("learn", self._learning, self._learning, tab.backend.offline)
            self._learnt = result.value if result else None
            doing = "Working on the newest cycle. The first time can take a minute…"
            error = result.error if result else None
            outcome = (
                _law(self._learnt) if self._learnt else pending(doing, error and sentence(error), _FLAGS)
            )
        return (
            tag(
                "p",
                "First light learns the flight law from the newest cycle. It needs three ejection times, "
                "and a list of ions of which the sample holds most.",
            ),
            parts.form("light", ions, tag("button" if self._learnt else "button.primary", "Run first light")),
            parts.form("light", preset, tag("button", "Use this preset")),
            outcome,
        )

    def _pick(self, learnt: Learnt) -> Content:
        targets = learnt.instrument.document().get("target", []) if self._targets is None else self._targets
        locks = {target["formula"]: bool(target.get("lock")) for target in targets}
        named = [ion for ion in learnt.assignment.ions if ion.formula or ion.suggestions][:_MAX_IONS]
        table = parts.table(
            ("Ion", "Target", "Lock", "Status", "m/z#", "Intensity#"), (_ion(ion, locks) for ion in named)
        )
        more = parts.field(
            "Other targets",
            "more",
            self.tab.state.get("more", ""),
            ".wide",
            placeholder="such as CH4+, N2O+",
            **_VERBATIM,
        )
        return (
            tag(
                "p",
                "Targets are followed over time. A lock must always be there, "
                "since the drift is corrected on it. ? marks a suggestion.",
            ),
            tag(
                "form.stack",
                bool(named) and table,
                parts.bar(more, tag("button.primary", "Next")),
                data_act="targets",
            ),
        )

    def _text(self, name: str) -> str:
        if self._learnt is None or self._targets is None:
            raise InputError("finish the steps before this one first")
        return setup.file_text(self._learnt.instrument, name.strip(), self._targets, self._last_source)

    def _live(self) -> Content:
        name = self.tab.state.get("name", "instrument")
        entry = parts.field("The instrument's name", "name", name, data_set=True, required=True, maxlength=80)
        try:
            text = tag("pre", self._text(name))
        except InputError as error:
            text = parts.notice("bad", sentence(str(error)))
        again = (
            ". The files that are in the folder now are taken too. The same command starts it again later."
        )
        return (
            tag("p.lines", "This writes ", tag("code", str(self._file)), again),
            parts.form("live", entry, tag("button.primary", "Go live")),
            text,
        )


def _law(learnt: Learnt) -> Content:
    analyzer, ions = learnt.instrument.require_analyzer(), learnt.assignment.ions
    validated = sum(ion.status == "validated" for ion in ions)
    facts = {f"{key} (µs)": f"{getattr(analyzer, f'{key}_us'):.7g}" for key in ("a", "b", "t0")}
    return (
        parts.notice(
            "good" if validated else "doubt", f"This law validates {count(validated, 'ion')} in the cycle."
        ),
        parts.facts(facts | {"Peak width (ns)": f"{analyzer.peak_fwhm_ns:g}"}),
        (parts.notice("idle", sentence(remark)) for remark in learnt.remarks),
        parts.bar(parts.setter("Next", {"step": "targets"}, ".primary")),
    )


def _ion(ion: Ion, locks: dict[str, bool]) -> Markup:
    formula = ion.formula or ion.suggestions[0].formula
    boxes = (
        tag(
            "input",
            type="checkbox",
            name=f"{kind}.{formula}",
            checked=on,
            aria_label=f"{formula} as a {kind}",
        )
        for kind, on in (("target", formula in locks), ("lock", locks.get(formula, False)))
    )
    name = tag("b", formula) if ion.formula else f"{formula}?"
    return parts.row([name, *boxes, parts.status(ion.status)], [mz_text(ion), number(ion.intensity, ".4g")])


def _chosen(fields: dict[str, str]) -> list[Any]:
    draft = Draft({"target": []})
    for kind, _, formula in (key.partition(".") for key in fields if "." in key):
        draft.put_target(formula, kind == "lock" or None)
    for formula in split_list(fields.get("more", "")):
        draft.put_target(formula)
    targets: list[Any] = draft.after["target"]
    return targets
