"""`unlap info` says what a file holds."""

from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import print_json, print_notes, print_table


def info(
    file: Annotated[Path, Parameter(help="The file to look at.")],
    /,
    *,
    reading: opt.ReadFlags = opt.AS_STATED,
    json: opt.Json = False,
) -> None:
    """Say what a file holds.

    Example: unlap info spectrum.csv
    """
    from unlap.formats.content import Centroids, as_data
    from unlap.formats.options import ReadOptions
    from unlap.formats.readers import open_file
    from unlap.model.spectrum import Peaks

    opened = open_file(file, ReadOptions(**reading.keywords()))
    content = as_data(opened)
    document: dict[str, Any] = dict.fromkeys(("format", "bins", "bin_ns", "start_us", "total"))
    if isinstance(content, list):
        print_notes(note for item in content for note in item.data.notes)
        conditions: list[dict[str, Any]] = [
            item.condition.brief() | {"peaks": len(item.data)} for item in content
        ]
        document |= {"format": "peak table", "conditions": conditions}
        rows = [
            (item["name"], f"{item['peaks']} peaks, ejection at {item['eject_us']:g} us")
            for item in conditions
        ]
    elif isinstance(content, Peaks):
        print_notes(content.notes)
        rows = []
    else:
        print_notes(content.notes)
        document |= {"format": content.format, "bins": content.values.size, "bin_ns": content.bin_ns}
        document |= {"start_us": content.start_us, "total": float(content.values.sum()), "unit": content.unit}
        rows = [
            ("bins", f"{content.values.size} of {content.bin_ns:.6g} ns"),
            ("times", f"{content.start_us:.4f} to {content.end_us:.4f} us"),
            ("total", f"{document['total']:.9g} ({content.unit})"),
        ]
    if isinstance(opened, Centroids):
        total = sum(row["intensity"] or 0.0 for row in opened.peaks.rows())
        document |= {"format": opened.format, "centroids": len(opened.peaks), "total": total}
        rows.insert(0, ("centroids", f"{len(opened.peaks)}, with a total of {total:.9g}"))
    if json:
        print_json(document)
    else:
        print_table(("format", document["format"]), rows, text=("format", document["format"]))
