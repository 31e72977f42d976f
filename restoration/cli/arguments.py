"""The command's flags and help. Nothing heavy may be imported here, so that `--help` is instant."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from restoration import options
from restoration.errors import InputError
from restoration.model.losses import LOSSES, NOISES
from restoration.model.regularizers import REGULARIZERS
from restoration.options import Options
from restoration.psf import PSF_FORMS
from restoration.solvers import SOLVERS

_VIEW = "restore and review photos on a local page, with before and after side by side"
_SIGNED = r"-(\d|\.\d|inf)"


class _Parser(argparse.ArgumentParser):
    """A parser that raises `InputError` instead of exiting, and that accepts any negative number as a value."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(_SIGNED)  # Otherwise -1e-3 and -1,1 would be read as flags.

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


class _PrintVersion(argparse.Action):
    """Print the installed version and exit. Unlike argparse's own action, it looks the version up only when asked."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> NoReturn:
        from importlib.metadata import version

        print(f"osga {version('osga-torch')}")
        parser.exit()


def _number_or_auto(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or auto, not {text!r}") from None


def _gamma(text: str) -> float | str | None:
    return None if text.lower() == "none" else text.lower() if text.lower() in options.CURVES else _number_or_auto(text)


def _numbers(text: str) -> list[float | None]:
    try:
        return [None if part.strip().lower() in ("", "none") else float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers separated by commas, not {text!r}") from None


def _bounds(text: str) -> Any:
    return "auto" if text == "auto" else None if text == "none" else _numbers(text)


def _noise_reduction(text: str) -> Any:
    numbers = _numbers(text)
    return numbers[0] if len(numbers) == 1 else tuple(numbers)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"expected a positive whole number, not {text!r}")
    return int(text)


def _add_restoration(parser: argparse.ArgumentParser, command: str) -> None:
    """Add the flags that `restore`, `deblur`, `denoise` and `inpaint` share."""
    add = parser.add_argument
    add("inputs", nargs="*", type=Path, metavar="INPUT", help="an image, several, or a folder")
    add("-o", "--output", type=Path, help="the result (default: NAME-restored beside the input), or a folder for many")
    if command in ("restore", "deblur"):
        add(
            "--psf",
            action="append",
            help=f"a file, or {PSF_FORMS} (the default); repeat it to give each channel its own",
        )
    else:
        add("--spatial-dims", type=int, choices=(2, 3), help="3 for a volume (default: 3 if the file has a Z axis)")
    add("--series", type=int, metavar="N", help="which image of a file that holds several, from 0 (default: all)")
    add("--mask", type=Path, required=command == "inpaint", help="an image that marks the missing pixels")

    if command == "restore":
        add("--like", type=Path, metavar="FILE", help="repeat the run that an earlier output, or a JSON file, records")
        _add_picture_flags(parser)
    _add_model_flags(parser, command)

    add = parser.add_argument_group("experiment: degrade a clean image, restore it, and score it").add_argument
    add("--image", metavar="NAME|FILE", help="barbara, camera, ...; the defaults become the paper's set-up")
    add("--level", type=float, help="σ, the share of impulses, or photons at white (default: 0.0316228, 0.4, 30)")
    add("--seed", type=int, help="the seed of the simulated noise (default: 0)")

    add = parser.add_argument_group("large jobs").add_argument
    add("--tile", type=_count, metavar="N", help="restore in tiles of side N (default: only if memory is short)")
    add("--workers", type=_count, metavar="N", help="share the work among N processes on this machine")
    add("--scheduler", metavar="ADDRESS", help="join a running Dask cluster")

    add = parser.add_argument_group("output").add_argument
    add("--reference", type=Path, metavar="CLEAN", help="score the result against this image")
    add("--figure", type=Path, metavar="FILE", help="save before, after, the PSF and the objective's history")
    add("--save-psf", type=Path, metavar="FILE", help="save the PSF that was used, for --psf to read back")
    _add_output_flags(add)


def _add_merge(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("frames", nargs="+", type=Path, metavar="INPUT", help="several images, a folder, a multi-page file or a clip")
    add("-o", "--output", type=Path, help="the result (default: NAME-merged beside the first input)")
    add(
        "--reference",
        type=lambda text: int(text) if re.fullmatch(r"-?\d+", text) else text,
        default="auto",
        metavar="N|FILE",
        help="the frame that the result lines up with, as its file or its index from 0 (default: the sharpest)",
    )
    add("--psf", action="append", help="a blur that all frames share, as for restore (default: each frame's is found)")
    add("--mask", type=Path, help="an image that marks the pixels that are missing in every frame")
    add("--like", type=Path, metavar="FILE", help="take the options and the reference that an earlier merge records")
    _add_picture_flags(parser)
    _add_model_flags(parser, "merge")
    _add_output_flags(parser.add_argument_group("output").add_argument)


def _add_output_flags(add: Callable[..., Any]) -> None:
    add("--dtype", choices=options.DTYPES, help="the output's type (default: the input's)")
    add("--methods", action="store_true", help="print a paragraph for the methods section of a paper, with references")
    add("--json", action="store_true", help="print one JSON object for each result")


def _add_model_flags(parser: argparse.ArgumentParser, command: str) -> None:
    """Add the flags that state the model and the solver."""

    def default(usual: str) -> str:
        return f"default: {'auto' if command in ('restore', 'merge') else usual}"

    # These flags are passed on only if they are given, so that their defaults stand in one place.
    add = parser.add_argument_group("model", argument_default=argparse.SUPPRESS).add_argument
    add("--lam", type=_number_or_auto, help="the regularizer's weight λ (default: auto)")
    add(
        "--noise",
        choices=[*NOISES, "auto"],
        help=f"the kind of noise, which picks the model ({default(Options.noise)})",
    )
    add("--loss", choices=LOSSES, help="use exactly this data term, instead of the one that --noise picks")
    add(
        "--regularizer",
        choices=[*REGULARIZERS, "auto"],
        help=f"the prior on the sharp image ({default(Options.regularizer)})",
    )
    add(
        "--gamma",
        type=_gamma,
        help="the transfer function to undo, so that the blur acts on linear light: "
        f"none, srgb, pq, hlg, a power or auto ({default('none')})",
    )
    add(
        "--offset",
        type=_number_or_auto,
        help="the camera's dark level, or auto (default: estimated if the noise is auto)",
    )
    add(
        "--region",
        type=_numbers,
        action="append",
        metavar="T,L,H,W",
        help="restore only this rectangle: top, left, height, width; repeat it for several",
    )
    add("--amount", type=float, metavar="A", help="how much of the change to keep, from 0 to 1 (default: 1)")
    add("--boundary", choices=options.BOUNDARIES, help=f"what lies beyond the edges (default: {Options.boundary})")
    add("--bounds", type=_bounds, metavar="LB,UB", help="the lowest and highest value allowed, or none (default: auto)")
    add("--spacing", type=_numbers, metavar="Z,Y,X", help="the voxel's size; in µm for optics (default: from the file)")
    add("--channel-axis", type=int, default=None, metavar="AXIS", help="the colour axis (default: from the file)")

    add = parser.add_argument_group("solver", argument_default=argparse.SUPPRESS).add_argument
    add("--solver", choices=[*SOLVERS, "auto"], help=default("osga" if command == "deblur" else "auto"))
    add("--max-iter", type=int, metavar="N", help="run N iterations (default: until the image stops changing visibly)")
    add("--tol", type=float, help="stop once the objective is proven to be this near the minimum, relatively")
    add("--backend", choices=options.BACKENDS, help="which kernels to run (default: the fused ones)")
    add("--device", default="auto", help="a torch device (default: a CUDA card if there is one)")


def _add_picture_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that steer the choices of `restore`."""
    add = parser.add_argument_group("picture", argument_default=argparse.SUPPRESS).add_argument
    add(
        "--kind",
        choices=["auto", *options.KINDS],
        help="what the image is; a measurement never gets a camera shake or a learned network (default: auto)",
    )
    add(
        "--noise-reduction",
        type=_noise_reduction,
        metavar="L[,C]",
        help="how much noise to remove from a photo, in luminance and colour: 0 keeps the grain, 1 is the default, "
        "2 smooths more",
    )
    add(
        "--resolution",
        type=_number_or_auto,
        metavar="FWHM",
        help="for a measurement, the width in pixels that a point has in the result; "
        "0 deconvolves fully (default: auto)",
    )


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the `osga` command. The manual's list of flags is made from it too."""
    parser = _Parser(prog="osga", description="Sharpen blurred, noisy photos and microscope stacks.")
    parser.add_argument("--version", action=_PrintVersion, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in (
        ("restore", "get the best picture from a photo or a stack, with every choice made for you"),
        ("merge", "make one better picture from a burst, a focus stack, exposures of the sky or a clip"),
        ("deblur", "minimise a stated model of the blur, by default total variation"),
        ("denoise", "remove noise"),
        ("inpaint", "fill in missing pixels"),
        ("reproduce", "rerun the tables and figures of the OSGA paper"),
    ):
        command = commands.add_parser(
            name, help=summary, description=summary.capitalize().replace("osga", "OSGA") + "."
        )
        if name == "reproduce":
            command.add_argument(
                "-o", "--output", type=Path, default=Path("results"), metavar="DIR", help="default: results"
            )
            command.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
            command.add_argument("--fingerprint", type=Path, metavar="FILE", help="default: synthetic ridges")
        elif name == "merge":
            _add_merge(command)
        else:
            _add_restoration(command, name)
        command.add_argument("--force", action="store_true", help="replace outputs that exist")
        command.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    _add_view(commands.add_parser("view", help=_VIEW, description=_VIEW.capitalize() + "."))
    for name, summary in (
        ("methods", "print the methods paragraph of an earlier result"),
        ("record", "print the record that an earlier result holds, as JSON"),
    ):
        command = commands.add_parser(name, help=summary, description=f"P{summary[1:]}.")
        command.add_argument("file", type=Path, metavar="FILE", help="an output, or a JSON file with its record")
    return parser


def _add_view(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "photos", nargs="*", type=Path, metavar="INPUT", help="photos or a folder; or drop them on the page"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="where Export saves (default: FOLDER-restored, beside it)"
    )
    parser.add_argument(
        "--port", type=int, default=0, metavar="N", help="the port on 127.0.0.1 (default: any free one)"
    )
    parser.add_argument("--no-browser", action="store_true", help="only print the address")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Return the parsed arguments, or raise `InputError`. Inputs may stand anywhere among the flags."""
    words = list(argv) or ["--help"]
    if "--bounds" in words[:-2]:  # People also write `--bounds 0 1`.
        first = words.index("--bounds") + 1
        if all(re.fullmatch(r"-?([\d.]+(e[-+]?\d+)?|inf)", word) for word in words[first : first + 2]):
            words[first : first + 2] = [",".join(words[first : first + 2])]
    arguments, extra = build_parser().parse_known_args(words)
    files = getattr(arguments, "inputs", getattr(arguments, "frames", None))
    if unknown := [word for word in extra if word.startswith("-") or files is None]:
        raise InputError(f"unknown argument {unknown[0]} (see osga {arguments.command} --help)")
    if files is not None:
        files += map(Path, extra)
    if "inputs" in arguments:
        _check_combination(arguments)
    return arguments


def _check_combination(arguments: argparse.Namespace) -> None:
    if bool(arguments.inputs) == bool(arguments.image):
        raise InputError("give either an input file to restore, or --image NAME for a simulated experiment")
    for flag in (
        ("reference", "tile", "workers", "scheduler", "series", "save_psf", "like")
        if arguments.image
        else ("level", "seed")
    ):
        if getattr(arguments, flag, None) is not None:
            verdict = "does not apply" if arguments.image else "applies only"
            raise InputError(f"--{flag.replace('_', '-')} {verdict} to an --image experiment")
