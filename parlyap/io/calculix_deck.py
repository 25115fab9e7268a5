"""What a CalculiX deck holds that changes the answer and leaves no trace in the export."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from parlyap.dense import Array
from parlyap.io.reading import explaining_damage, text_of
from parlyap.notices import Notices

_INCLUDE = re.compile(r'(?im)^\*INCLUDE,INPUT="?([^"\n]*)"?$')
_CARD = re.compile(r"(?m)^\*(NODE|NSET|TRANSFORM)(,.*)$([^*]*)")
_NOT_EXPORTED = ("*DAMPING", "*DASHPOT", "*MODAL DAMPING")


def read_deck(deck: Path, notices: Notices) -> Array:
    """The nodes that have axes of their own; none if there is no such file."""
    with explaining_damage(deck, "a CalculiX deck"):
        text = whole_deck(deck, deck.parent).upper()
        if cards := [card for card in _NOT_EXPORTED if "\n" + card.replace(" ", "") in text]:
            notices.add(
                f"{deck} has {' and '.join(cards)}, which CalculiX does not export and the model "
                "does not use"
            )
        sets: dict[str, list[Array]] = defaultdict(lambda: [np.zeros(0, dtype=int)])
        transformed = []
        for keyword, options, body in _CARD.findall(text) if "*TRANSFORM" in text else []:
            if not (name := re.search(r"NSET=([^,]+)", options)):
                continue
            if keyword == "TRANSFORM":
                transformed.append(name[1])
            elif keyword == "NODE":
                sets[name[1]].append(np.array(re.findall(r"(?m)^\d+", body), dtype=int))
            elif "GENERATE" in options:
                for first, last, step in re.findall(r"(?m)^(\d+),(\d+),?(\d*)", body):
                    sets[name[1]].append(np.arange(int(first), int(last) + 1, int(step or 1)))
            else:
                words = np.array(body.replace(",", " ").split(), dtype=str)
                is_node = np.char.isdigit(words)
                nested = [part for other in words[~is_node] for part in sets[other]]
                sets[name[1]] += [words[is_node].astype(int), *nested]
        return np.concatenate([part for name in ["", *transformed] for part in sets[name]])


def whole_deck(path: Path, folder: Path) -> str:
    """With the files that it includes, and without blanks and comments."""
    text = text_of(path, "a CalculiX deck") if path.is_file() else ""
    text = re.sub(r"(?m)^\*\*.*$", "", text.replace(" ", "").replace("\t", ""))
    return _INCLUDE.sub(lambda line: whole_deck(folder / line[1], folder), text)
