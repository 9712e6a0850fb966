"""Writes reference/cli.md and reference/api.md from the code. `make docs-renew` runs it.

The pages are committed, so that they can be read as files. tests/test_docs.py checks that they are current.
"""

import ast
import dataclasses
import inspect
import re
import textwrap
from pathlib import Path

import pydantic

import unlap
from unlap.published import bergmann, hondo, schury
from unlap_services.cli.main import app

DOCS = Path(__file__).resolve().parent
MADE = "<!-- docs/references.py writes this page from the code. Edit the code, and run `make docs-renew`. -->"
OWN_OPTIONS = (
    "Arguments",
    "Parameters",
)  # cyclopts' default groups; the others are shared by several commands
WIDTH = 100  # a longer signature gets a line for each parameter

COMMANDS_HEAD = """# Commands and options

This page has the same text as `unlap COMMAND --help`. [Command output](commands.md) describes what the
commands print, and the [glossary](glossary.md) explains their words. In the examples, a file name stands for
a file of your own. [`unlap example`](#unlap-example) writes some to try."""

API_HEAD = """# Python API

These names stay compatible from release to release. Write `import unlap`, and use each as in its example.
[Working in Python](../how-to/python.md) shows how they fit together. Bad input raises
[`InputError`](#class-inputerror). In a signature, `Floats`, `Ints` and `Bools` are NumPy arrays, and
`Positive`, `NotNegative`, `Number` and `Fraction` are floats within the bounds that their names suggest.
`unlap.__version__` is the release's number."""


def prose(text):
    """Turn plain text into Markdown: escape what would be markup, and link the pages that it names."""

    def outside_code(part):
        part = re.sub(r"([*<$|])", r"\\\1", part)
        part = re.sub(r"(?<![\w-])--[a-z][a-z0-9-]*", r"`\g<0>`", part)
        return re.sub(r"docs/([\w/-]+\.md)", r"[\1](../\1)", part)

    return "".join(
        part if part.startswith("`") else outside_code(part) for part in re.split(r"(`.*?`)", text)
    )


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines) if rows else ""


def link(heading):
    return f"[`{heading.removeprefix('class ')}`](#{heading.lower().replace(' ', '-')})"


def summary(doc):
    return prose(re.split(r"(?<=[a-z0-9`)]\.) (?=[A-Z`])", " ".join(doc.partition("\n\n")[0].split()))[0])


def page(*parts):
    return "\n\n".join([*filter(None, parts), MADE]) + "\n"


def leaves(group, *words):
    """Yield each command that does something, with its words."""
    if words and group.default_command:
        yield words, group
    for name in group:
        if not name.startswith("-"):
            yield from leaves(group[name], *words, name)


def option_row(argument):
    name, default = argument.name, argument.field_info.default
    value = "" if argument.is_flag() or not name.startswith("-") else " VALUE"
    facts = [argument.parameter.help or ""]
    if choices := argument.get_choices():
        facts.append(f"It is one of {', '.join(f'`{choice}`' for choice in choices)}.")
    if argument.required:
        facts.append("It is required.")
    elif default and default is not inspect.Parameter.empty:
        facts.append(f"The default is `{default}`.")
    facts += [f"`{variable}` can set it." for variable in argument.parameter.env_var]
    return [f"`{name}{value}`", prose(" ".join(facts).strip())]


def command_section(words, command, shared):
    """Describe a command. Options that several commands share are put into `shared`, by their group."""
    text, _, example = inspect.cleandoc(command.help).partition("Example: ")
    arguments = [one for one in command.assemble_argument_collection(parse_docstring=True) if one.show]
    usage, rows, groups = ["unlap", *words], [], {}
    for argument in arguments:
        group = argument.parameter.group[0].name
        (rows if group in OWN_OPTIONS else groups.setdefault(group, [])).append(option_row(argument))
        if argument.field_info.kind is inspect.Parameter.VAR_POSITIONAL:
            usage.append(f"{argument.name}...")
        elif not argument.name.startswith("-"):
            usage.append(argument.name if argument.required else f"[{argument.name}]")
        elif argument.required:
            usage.append(f"{argument.name} VALUE")
    for group, options in list(groups.items()):
        if shared.setdefault(group, options) != options:
            rows += groups.pop(group)
    others = ", for ".join(f"[{group.lower()}](#options-for-{group.lower()})" for group in groups)
    return [
        f"### unlap {' '.join(words)}",
        f"```text\n{' '.join(usage)} [OPTIONS]\n```",
        prose(text.strip()),
        table(["Argument or option", "Meaning"], rows),
        others and f"It also takes the options for {' and for '.join(others.rsplit(', for ', 1))}.",
        f"Example: `{' '.join(example.split())}`",
    ]


def commands_page():
    groups, shared, parts = {}, {}, []
    for words, command in leaves(app):
        groups.setdefault(app[words[0]].group[0], []).append((words, command))
    for group, commands in groups.items():
        rows = [[link(" ".join(("unlap", *words))), summary(one.help)] for words, one in commands]
        parts += [f"## {group}", table(["Command", "What it does"], rows)]
        parts += [part for words, one in commands for part in command_section(words, one, shared)]
    parts.append("## Shared options")
    for group, rows in shared.items():
        parts += [f"### Options for {group.lower()}", table(["Option", "Meaning"], rows)]
    return page(COMMANDS_HEAD, *parts)


def syntax_of(thing):
    """Parse the source, since it has the types by the short names that their authors wrote."""
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def call(name, parameters, returns=""):
    line = f"{name}({', '.join(parameters)}){returns}"
    return (
        line
        if len(line) <= WIDTH
        else "\n".join([f"{name}(", *(f"    {p}," for p in parameters), f"){returns}"])
    )


def signature(name, function):
    node = syntax_of(function)
    given = node.args
    positional = [*given.posonlyargs, *given.args]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults

    def written(arguments, defaults):
        pairs = zip(arguments, defaults, strict=True)
        return [ast.unparse(one) + (f" = {ast.unparse(value)}" if value else "") for one, value in pairs]

    parameters = [one for one in written(positional, defaults) if one not in ("self", "cls")]
    if given.vararg or given.kwonlyargs:
        parameters.append(f"*{ast.unparse(given.vararg) if given.vararg else ''}")
    parameters += written(given.kwonlyargs, given.kw_defaults)
    parameters += [f"**{ast.unparse(given.kwarg)}"] if given.kwarg else []
    return call(name, parameters, "" if node.name == "__init__" else f" -> {ast.unparse(node.returns)}")


def own_classes(kind):
    return [base for base in reversed(kind.__mro__) if base.__module__.startswith("unlap")]


def declaration(name, kind):
    """Return how a class is made: from its fields, or by its own __init__."""
    bodies = [node for base in own_classes(kind) for node in syntax_of(base).body]
    if any(getattr(node, "name", "") == "__init__" for node in bodies) and not issubclass(
        kind, pydantic.BaseModel
    ):
        return signature(name, kind.__init__)
    if not (dataclasses.is_dataclass(kind) or issubclass(kind, pydantic.BaseModel)):
        return f"class {kind.__name__}({', '.join(base.__name__ for base in kind.__bases__)})"
    fields = {}
    for node in (node for node in bodies if isinstance(node, ast.AnnAssign)):
        hint, value = node.annotation, node.value
        if isinstance(value, ast.Call):  # a field with options
            options = {keyword.arg: keyword.value for keyword in value.keywords}
            value = options.get("default") or ("default_factory" in options and ast.Constant(...)) or None
        hint = re.sub(r"Annotated\[([\w\[\]., |]+?), [A-Z]\w+\(.*\)\]", r"\1", ast.unparse(hint))
        if not node.target.id.startswith("_") and not hint.startswith("ClassVar"):
            fields[node.target.id] = f"{node.target.id}: {hint}" + (
                f" = {ast.unparse(value)}" if value else ""
            )
    return call(name, fields.values())


def members(kind):
    """Return a line for each method and property that has a docstring and is meant for users.

    Most of those of an instrument's sections are for the services, so only those in its example count.
    """
    lines, is_section = {}, issubclass(kind, pydantic.BaseModel)
    for base in own_classes(kind):
        for name, member in vars(base).items():
            function = getattr(member, "fget", getattr(member, "__func__", getattr(member, "func", member)))
            is_hidden = name.startswith("_") or (is_section and f".{name}" not in kind.__doc__)
            if not is_hidden and inspect.isfunction(function) and function.__doc__:
                is_method = callable(member) or isinstance(member, classmethod)
                head = re.sub(r"\n *", " ", signature(name, function)) if is_method else name
                head = head.replace("( ", "(").replace(", )", ")")
                lines[name] = f"- `{head}`: {prose(' '.join(function.__doc__.partition('>>>')[0].split()))}"
    return "\n".join(lines.values())


def docstring(thing):
    """Return the paragraphs of a docstring, with a list for its arguments, and its example."""
    text, prompt, example = inspect.getdoc(thing).partition(">>>")
    parts = []
    for paragraph in text.strip().split("\n\n"):
        if entries := re.match(r"(?:Args|Attributes):\n(.*)", paragraph, re.DOTALL):
            items = (item.partition(": ") for item in re.split(r"\n(?=\S)", textwrap.dedent(entries[1])))
            paragraph = "\n".join(
                f"- `{names.replace(', ', '`, `')}`: {' '.join(meaning.split())}"
                for names, _, meaning in items
            )
        parts.append(prose(paragraph))
    return parts, prompt and f"```pycon\n{prompt}{example}\n```"


def api_section(heading, module, names):
    rows, parts = [], []
    for name in names:
        thing = getattr(module, name)
        paragraphs, example = docstring(thing)
        is_class = inspect.isclass(thing)
        head = (declaration if is_class else signature)(f"{module.__name__}.{name}", thing)
        listed = is_class and members(thing)
        title = "class " * is_class + name  # or plan and Plan would have one anchor
        parts += [f"### {title}", f"```text\n{head}\n```", *paragraphs]
        parts += [listed and f"Methods and properties:\n\n{listed}", example]
        rows.append([link(title), summary(thing.__doc__)])
    about = module is not unlap and prose(inspect.getdoc(module))
    return [f"## {heading}", about, module is unlap and table(["Name", "Summary"], rows), *parts]


def api_page():
    names = [name for name in unlap.__all__ if name != "__version__"]
    classes = [name for name in names if inspect.isclass(getattr(unlap, name))]
    return page(
        API_HEAD,
        *api_section("Functions", unlap, [name for name in names if name not in classes]),
        *api_section("Classes", unlap, classes),
        *(part for one in (hondo, schury, bergmann) for part in api_section(one.__name__, one, one.__all__)),
    )


PAGES = {DOCS / "reference/cli.md": commands_page, DOCS / "reference/api.md": api_page}

if __name__ == "__main__":
    for path, text in PAGES.items():
        path.write_text(text(), "utf-8")
