"""numba's long complaints about a `step`, as a cause and a way out."""

import re
from pathlib import Path

_WHAT_COMPILES = (
    "It may use numbers, `if`, loops, math, NumPy, and your own functions, methods and attributes "
    "that do the same"
)
#: By a pattern in numba's message. The first that fits is given.
_WAYS_OUT = {
    r"yield in a closure": "Put brackets round a generator, as in sum([x for x in values])",
    r"f-strings": "Give `print` plain values, as in print(state.age)",
    r"resolve setattr": "Remember only in `state`",
    r"RandomGenerator": "Take all chance from `noise`",
    r"of type Module\(<module 'scipy": "It cannot call SciPy, so work out a table in __init__",
    r"getitem\(Tuple": "Index a list, or a tuple whose entries are all of one type",
    r"Set\(|of type Module\(<module '\w+'>|<class 'dict'>": (
        "Keep its data in numbers, lists, arrays, or dictionaries of numbers by name"
    ),
}


def in_plain_words(error: Exception) -> str:
    """Return the innermost complaint, the user's line that it is about, and what to do."""
    text = re.sub(r"\x1b\[\d*m", "", str(error)).strip() or repr(error)
    complaints = re.findall(r"Failed in nopython mode pipeline.*\n\s*(.+)", text)
    complaint = (complaints[-1] if complaints else text.splitlines()[0]).strip(" .:")
    complaint = re.sub(r"type Module\(<module '([\w.]+)'.*>\)", r"\1", complaint)
    complaint = re.sub(r"<numba\.\S+ object at \w+>,", "it cannot use", complaint)
    places = re.findall(r'File "([^"<]+)", line (\d+)', text)
    own = [(file, line) for file, line in places if _is_the_users(Path(file))]
    where = f" (line {own[0][1]} of {own[0][0]})" if own else ""
    ways_out = (way for pattern, way in _WAYS_OUT.items() if re.search(pattern, text))
    return f"{complaint}{where}. {next(ways_out, _WHAT_COMPILES)}"


def _is_the_users(file: Path) -> bool:
    return "numba" not in file.parts and file.parts[-3:-1] != ("harq_gym", "protocol")
