"""Write docs/api.md from the docstrings. Usage: python docs/make_api.py"""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import sktucker
from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker

HEAD = """\
# API reference

Generated from the docstrings by `python docs/make_api.py`. The estimators also have
scikit-learn's `fit_transform`, `get_feature_names_out`, `set_output`, `get_params` and
`set_params`.
"""


def markdown(docstring: str) -> str:
    """Render a numpydoc docstring."""
    summary, *sections = re.split(r"^(\w+)\n-+\n", docstring.replace("``", "`"), flags=re.MULTILINE)
    parts = [summary.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body.strip()}\n```")
            continue
        items = []
        for head, text in re.findall(r"^(\S.*)\n?((?: +.*\n?)*)", body, flags=re.MULTILINE):
            name, _, kind = head.partition(" : ")
            label = f"`{name}` ({kind})" if kind else name if title == "Returns" else f"`{name}`"
            item = f"- {label}: {' '.join(text.split())}".removesuffix(": ")
            items.append(textwrap.fill(item, 100, subsequent_indent="  ", break_on_hyphens=False))
        parts.append("\n".join([f"**{title}**\n", *items]))
    return "\n\n".join(parts)


def entry(name: str, public: Any) -> str:
    text = markdown(inspect.cleandoc(public.__doc__))
    if isinstance(public, type) and issubclass(public, Warning):
        return f"### {name}\n\n{text}\n"
    signature = inspect.signature(public)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    call = textwrap.fill(f"{name}{inspect.Signature(bare)}", 100, subsequent_indent="    ")
    return f"### {name}\n\n```text\n{call}\n```\n\n{text}\n"


def render() -> str:
    shared = "fit transform inverse_transform score_samples score impute reconstruct to_xarray"
    groups = {
        "Estimators": {c.__name__: c for c in (HOOITucker, BayesianTucker, ScaleFreeTucker)},
        "Methods of all three": {name: getattr(HOOITucker, name) for name in shared.split()},
        "Methods of the samplers": {
            name: getattr(BayesianTucker, name)
            for name in (
                "fit",
                "transform_std",
                "credible_interval",
                "predictive_interval",
                "exceedance",
                "sample_posterior",
                "to_arviz",
            )
        },
        "Warnings": {"MisfitWarning": sktucker.MisfitWarning},
        "Long tables": {"from_long": sktucker.from_long},
    }
    for module in (sktucker.datasets, sktucker.metrics, sktucker.model_selection, sktucker.plot):
        groups[module.__name__] = {name: getattr(module, name) for name in module.__all__}
    parts = [HEAD]
    for title, members in groups.items():
        parts += [f"## {title}\n", *(entry(name, public) for name, public in members.items())]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), "utf-8")
