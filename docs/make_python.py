"""Write reference/python*.md from the docstrings: `python -m docs.make_python`."""

import ast
import inspect
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, get_origin

import streamsvc
from docs import public

FOLDER = Path(__file__).parent / "reference"
NOTICE = "<!-- docs/make_python.py writes this page. Edit that, or the docstrings. -->"
TYPES = """# Keywords and types in Python

{notice}

The names in the signatures of [the Python reference](python.md). They serve editors and type checkers, and
are not for import. [Settings](settings.md) has each setting's meaning and default. PyArrow ships no types, so
a checker knows a `pa.Table` only with stubs for it.

{types}
"""
_LISTS = ("Parameters", "Attributes", "Raises", "Warns")
_WIDEST = 100  # letters of a signature on one line


def file_name(module: str) -> str:
    return module.replace("streamsvc", "python").replace(".", "-") + ".md"


def _linked(text: str) -> str:
    """A page of the manual is named by its path, which is of use in an editor too."""
    return re.sub(r"`?\bdocs/([\w/-]+\.md)(#[\w-]+)?`?", r"[\1](../\1\2)", text)


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in (header, *rows))
    first, *others = (f"| {' | '.join(row)} |" for row in cells)
    return "\n".join([first, "|---" * len(header) + "|", *others])


def _definition(function: Any) -> ast.FunctionDef:
    """As it is written, since evaluated annotations lose the names of their aliases."""
    lines = inspect.getsource(inspect.unwrap(function))
    definition = ast.parse(textwrap.dedent(lines)).body[0]
    definition.returns = _unquoted(definition.returns)
    for parameter in (each for each in ast.walk(definition.args) if isinstance(each, ast.arg)):
        parameter.annotation = _unquoted(parameter.annotation)
    return definition


def _unquoted(annotation: ast.expr | None) -> ast.expr | None:
    is_quoted = isinstance(annotation, ast.Constant) and isinstance(annotation.value, str)
    return ast.parse(annotation.value, mode="eval").body if is_quoted else annotation


def _signature(name: str, value: Any) -> str:
    if getter := getattr(value, "fget", None) or getattr(value, "func", None):
        return f"{name}: {ast.unparse(_definition(getter).returns)}"
    if not (function := public.function_of(value)):
        bases = [each.__name__ for each in value.__bases__ if issubclass(each, BaseException)]
        return f"class {name}({', '.join(bases)})" if bases else ""
    definition = _definition(function)
    parameters = [each for each in _parameters(definition.args, function) if each not in ("self", "cls")]
    result = "" if inspect.isclass(value) else f" -> {ast.unparse(definition.returns)}"
    if len(line := f"{name}({', '.join(parameters)}){result}") <= _WIDEST:
        return line
    return "\n".join([f"{name}(", *(f"    {each}," for each in parameters), f"){result}"])


def _parameters(given: ast.arguments, function: Any) -> Iterator[str]:
    values = inspect.signature(function).parameters  # a default may be written as an internal name

    def written(parameter: ast.arg, default: ast.expr | None) -> str:
        return ast.unparse(parameter) + (f" = {values[parameter.arg].default!r}" if default else "")

    positional = [*given.posonlyargs, *given.args]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults
    for parameter, default in zip(positional, defaults, strict=True):
        yield written(parameter, default)
        if parameter in given.posonlyargs[-1:]:
            yield "/"
    if given.vararg or given.kwonlyargs:
        yield "*" + (ast.unparse(given.vararg) if given.vararg else "")
    yield from map(written, given.kwonlyargs, given.kw_defaults)
    if given.kwarg:
        yield f"**{ast.unparse(given.kwarg)}"


def _section(title: str, text: str) -> str:
    if not title:
        return _linked(text)
    if title == "Examples":
        return re.sub(r"^>>> .*(\n.+)*", "```pycon\n\\g<0>\n```", text, flags=re.M)
    entries = public.entries(text)
    if title in _LISTS:
        items = (f"- `{names.replace(', ', '`, `')}`: {meaning}" for names, meaning in entries.items())
        body = "\n".join(textwrap.indent(each, "  ").strip() for each in items)
        return f"**{title}**\n\n{_linked(body)}"
    if title in ("Returns", "Yields") and all(entries.values()):
        text = "\n".join(f"`{kind}`: {meaning}" for kind, meaning in entries.items())
    return f"**{title}** {_linked(text)}"


def _described(name: str, value: Any, heading: str) -> Iterator[str]:
    yield f"{heading} `{name}`"
    if signature := _signature(name, value):
        yield f"```python\n{signature}\n```"
    yield from (_section(title, text) for title, text in public.sections(value).items() if text)
    for member, each in public.members(value).items():
        if each.__doc__:  # the others are among the Attributes
            yield from _described(f"{name}.{member}", each, "###")


def _module_page(module: str) -> str:
    names = {name.rpartition(".")[2]: value for name, value in public.names(module).items()}
    # Functions come first, and errors and warnings last.
    order = sorted(names, key=lambda name: (name[0].isupper(), name.endswith(("Error", "Warning"))))
    others = [f"[`{each}`]({file_name(each)})" for each in public.MODULES if each != module]
    summaries = (public.sections(names[name])[""].partition("\n\n")[0] for name in order)
    parts = [
        f"# `{module}` in Python",
        NOTICE,
        *(_section(*each) for each in public.sections(import_module(module)).items()),
        f"See also {', '.join(others)} and [the keywords and types](python-types.md).",
        _table(
            ["Name", "Purpose"],
            (
                [f"[`{name}`](#{name.lower()})", _linked(text)]
                for name, text in zip(order, summaries, strict=True)
            ),
        ),
        *(part for name in order for part in _described(name, names[name], "##")),
    ]
    return "\n\n".join(parts) + "\n"


def _declared_types() -> dict[str, ast.stmt]:
    """The aliases, protocols and typed dictionaries beside the public code."""
    package, found = Path(streamsvc.__file__).parent, {}
    for file in sorted([*package.glob("*.py"), *package.glob("api/**/*.py"), package / "pipeline/trust.py"]):
        for node in ast.parse(file.read_text("utf-8")).body:
            if isinstance(node, ast.AnnAssign) and ast.unparse(node.annotation) == "TypeAlias":
                assert node.target.id not in found, f"two types are called {node.target.id}"
                found[node.target.id] = node
            elif isinstance(node, ast.ClassDef):
                bases = set(map(ast.unparse, node.bases))
                found |= {node.name: node} if bases & {"TypedDict", "Protocol", *found} else {}
    return _choices() | found


def _choices() -> dict[str, ast.stmt]:
    """The `Literal`s that the public code has imported, or declared without `TypeAlias`."""
    prefixes = ("streamsvc.api.", *public.MODULES[1:])
    modules = (each for name, each in sys.modules.items() if name.startswith(prefixes))
    return {
        name: ast.parse(f"{name} = {value!r}".replace("typing.", "")).body[0]
        for module in modules
        for name, value in vars(module).items()
        if get_origin(value) is Literal
    }


def _types(pages: Iterable[str]) -> Iterator[str]:
    declared, used = _declared_types(), {}
    waiting = re.findall(r"```python\n(.*?)```", "".join(pages), re.S)
    while waiting:
        for name in set(re.findall(r"\w+", waiting.pop())) & declared.keys() - used.keys():
            used[name] = declared[name]
            waiting.append(ast.unparse(declared[name]))
    classes = {name: node for name, node in sorted(used.items()) if isinstance(node, ast.ClassDef)}
    aliases = {name: f"`{ast.unparse(node.value)}`" for name, node in used.items() if name not in classes}
    protocols = {name: node for name, node in classes.items() if "Protocol" in map(ast.unparse, node.bases)}
    aliases |= {name: ast.get_docstring(node) or "" for name, node in protocols.items()}
    yield _table(["Name", "Stands for"], ([f"`{name}`", text] for name, text in sorted(aliases.items())))
    for name in (name for name in classes if name not in protocols):
        node = classes[name]
        bases = [f"[`{each}`](#{each.lower()})" for each in map(ast.unparse, node.bases) if each in classes]
        keys = [each for each in node.body if isinstance(each, ast.AnnAssign)]
        yield f"## `{name}`"
        yield _linked(ast.get_docstring(node) or "") + f" It includes {' and '.join(bases)}." * bool(bases)
        if keys:
            rows = ([f"`{each.target.id}`", f"`{ast.unparse(each.annotation)}`"] for each in keys)
            yield _table(["Key", "Type"], rows)


def pages() -> dict[Path, str]:
    made = {FOLDER / file_name(module): _module_page(module) for module in public.MODULES}
    types = TYPES.format(notice=NOTICE, types="\n\n".join(_types(made.values())))
    return made | {FOLDER / "python-types.md": types}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
