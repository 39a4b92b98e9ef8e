"""Run the Python vignettes and write each as Markdown, with its output and figures.

Usage: python vignettes/render.py [NAME ...]

A vignette is a script in Jupytext's percent format. One that ends with SystemExit lacks something
that it needs: its message is printed and its Markdown is left as it was. A cell with `save_as=` has
its figure written to that path as well.
"""

import base64
import shutil
import sys
from pathlib import Path

import jupytext
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat import NotebookNode

FOLDER = Path(__file__).parent
NAMES = [
    "questionnaire_to_paper",
    "survey_to_report",
    "survey_to_regression",
    "bfi_by_gender",
    "big_five",
]


def render(name: str) -> None:
    """Run one vignette in its folder."""
    notebook = jupytext.read(FOLDER / f"{name}.py")
    resources = {"metadata": {"path": str(FOLDER)}}
    try:
        NotebookClient(notebook, kernel_name="python3", resources=resources).execute()
    except CellExecutionError as error:
        if error.ename != "SystemExit":
            raise
        print(f"{name}: skipped. {error.evalue}")
        return
    figures = FOLDER / "figures" / name
    shutil.rmtree(figures, ignore_errors=True)
    figures.mkdir(parents=True)
    parts = [f"<!-- Written by render.py from {name}.py. -->"]
    for cell in notebook.cells[1:]:  # the first is the docstring
        if cell.cell_type == "markdown":
            parts.append(cell.source)
        else:
            parts += [f"```python\n{cell.source}\n```", *outputs(cell, figures)]
    (FOLDER / f"{name}.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    print(f"{name}: wrote {name}.md")


def outputs(cell: NotebookNode, figures: Path) -> list[str]:
    """A cell's text and figures. Standard error, with its progress bars, is not kept."""
    text, pictures = "", []
    for output in cell.outputs:
        data = output.get("data", {})
        if "image/png" in data:
            path = figures / f"{len(list(figures.iterdir())) + 1}.png"
            path.write_bytes(base64.b64decode(data["image/png"]))
            if "save_as" in cell.metadata:
                shutil.copyfile(path, FOLDER / cell.metadata["save_as"])
            link = path.relative_to(FOLDER).as_posix()
            pictures.append(f"![{cell.metadata.get('title', 'Figure')}]({link})")
        elif output.get("name") == "stdout":
            text += output.text
        elif not data.get("text/plain", "<Axes").startswith("<Axes"):
            text += data["text/plain"] + "\n"
    lines = "\n".join(line.rstrip() for line in text.splitlines())
    return [f"```text\n{lines}\n```", *pictures] if lines else pictures


if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        render(Path(name).stem)
