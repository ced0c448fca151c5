"""A live view's controller in a thread, and a stand-in for its page."""

import json
import threading
from contextlib import contextmanager

from racks import until

from ampbench.bench.live.controller import Controller
from ampbench.instruments import load_rig


class Leave(Exception):
    """Ends the controller's loop, as a signal would in the main thread."""


class View:
    """`error` is what ended the controller. While `listening`, it says that it has seen."""

    def __init__(self, controller):
        self.controller, self.error, self.listening = controller, None, True

    def __getitem__(self, part):
        return json.loads(self.controller.board.parts().get(part, "null"))

    def send(self, do, **keys):
        self.controller.hear(json.dumps({"do": do, **keys}))

    def wait(self, happened):
        until(lambda: happened() or self.error)
        assert happened(), repr(self.error)

    def ask(self, do, **keys):
        """Send a request, wait until it has been dealt with, and return any refusal."""
        before = self["notice"]
        self.send(do, **keys)
        self.settle()
        notice = self["notice"]
        return notice["text"] if notice not in (None, before) else None

    def settle(self):
        """Requests go in turn, so all are done once a harmless one after them has been."""
        self.controller.board.put(frozen="waiting")
        self.send("freeze", frozen=False)
        self.wait(lambda: self["frozen"] is None)

    def on(self):
        assert self.ask("on", stops=self["rf"]["stops"]) is None
        return self.frame()

    def off(self):
        self.send("off")
        self.wait(lambda: self["rf"]["state"] == "off")

    def frame(self):
        """Return the figures and plots of the present setting."""
        self.wait(lambda: self["frame"]["serial"] == self["controls"]["serial"])
        return self["frame"]


def readouts(frame):
    return {readout["key"]: readout for readout in frame["readouts"]}


@contextmanager
def viewing(plan=None, rig="dvb-ka", home=None):
    view = View(Controller(plan, load_rig(rig), home))
    leaving = threading.Event()

    def run():
        try:
            view.controller.run()
        except Exception as error:
            view.error = error

    def listen():
        while not leaving.wait(0.05):
            if view.listening:
                view.send("seen")

    view.send("seen")
    threads = [threading.Thread(target=target, daemon=True) for target in (run, listen)]
    for thread in threads:
        thread.start()
    try:
        view.wait(lambda: view["rf"]["state"] == "off")
        yield view
    finally:
        view.send("off")
        view.controller.switch.failure = Leave()
        view.send("freeze", frozen=False)  # any request ends its pause
        leaving.set()
        for thread in threads:
            thread.join()
        view.controller.finish_reports()
