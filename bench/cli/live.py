"""ampbench live"""

import gc
import sys
import threading
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from .common import Json, print_json, prints_aside
from .plans import RigName

_USUAL_GC_THRESHOLD = 700


def live(
    plan: Annotated[
        str | None,
        typer.Argument(
            metavar="[PLAN]",
            help="A TOML file or a built-in name, for its signal, mask and limits.",
            show_default=False,
        ),
    ] = None,
    rig: RigName = "dvb-ka",
    port: Annotated[
        int,
        typer.Option(metavar="N", min=0, max=65535, help="On 127.0.0.1; 0 is any that is free."),
    ] = 0,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the page's address.")
    ] = False,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where each snapshot gets a new run folder.")
    ] = Path("runs"),
    json: Json = False,
) -> None:
    """Watch an amplifier in the browser while you tune it. It starts with RF off."""
    from ...dsp.errors import InputError

    if find_spec("aiohttp") is None:
        raise InputError("The live view needs its extra. Run: pip install 'ampbench[live]'")

    import webbrowser

    from ...instruments.rig.load import load_rig
    from ..live.controller import Controller
    from ..live.server import serving

    with prints_aside():
        controller = Controller(plan, load_rig(rig), out)
    gc.set_threshold(_USUAL_GC_THRESHOLD)  # unlike the other commands, this one runs for hours
    try:
        with serving(controller.board, controller.hear, port) as address:
            if json:
                print_json({"url": address})
            else:
                print(address)
            sys.stdout.flush()
            print("RF is off. Open that address, and stop with Ctrl-C.", file=sys.stderr)
            if not no_browser:  # some browsers do not return
                threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
            with prints_aside():
                controller.run()
    except Exception as error:
        if "MAY STILL BE" in str(error):  # on, or powered: that cannot wait for a report
            print(error, file=sys.stderr)
        raise
    finally:
        controller.finish_reports()
