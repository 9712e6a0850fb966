"""`unlap init` writes an instrument file to start from."""

import os
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import plain, print_json
from unlap_services.cli.support.shell import quoted


def init(
    preset: Annotated[str, Parameter(help="infitof, riken-mrtof, multum-icd or ht-tof.")] = "infitof",
    /,
    *,
    out: Annotated[Path, Parameter(help="The file to write.")] = Path("instrument.toml"),
    name: Annotated[str | None, Parameter(help="The instrument's name. By default, the file's.")] = None,
    force: Annotated[bool, Parameter(help="Replace a file that is there.")] = False,
    json: opt.Json = False,
) -> None:
    """Write a commented instrument file, starting from a preset.

    Example: unlap init infitof --out field-1.toml
    """
    from unlap.formats.text import write_text
    from unlap_services.cli.support.instrument_template import instrument_template

    name = out.stem[:80] if name is None else name
    text = instrument_template(preset, name)
    if os.path.isfile(out) and not force:  # noqa: PTH113 (Path's raises if the name is too long)
        raise InputError(f"{out}: is there already; give another --out, or --force to replace it")
    write_text(out, text)
    if json:
        print_json({"file": str(out), "name": name, "preset": preset.lower()})
    else:
        print(plain(f"Wrote {out}. Put in your own values, then run: unlap check {quoted(str(out))}"))
