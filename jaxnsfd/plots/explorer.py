"""A map of basins to explore with the mouse."""

import queue
import time
from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.figure import Figure

from jaxnsfd.errors import InputError
from jaxnsfd.models.model import Model, check_deterministic
from jaxnsfd.plots.panels import Panels, window_size
from jaxnsfd.plots.phase import NEEDS_BOTH_RANGES, check_phase_plane
from jaxnsfd.plots.screen import live_figure
from jaxnsfd.studies.exploring.background import Failure, Newest
from jaxnsfd.studies.exploring.paths import Path, path_from
from jaxnsfd.studies.exploring.previews import Frame, Previews, previews_for
from jaxnsfd.studies.exploring.scene import Vary, View, scene_for, sliders_for
from jaxnsfd.studies.maps.record import solver_text
from jaxnsfd.studies.maps.result import Basins

TICK = 25  # milliseconds between two looks for finished work
STILL = 4  # pixels by which the mouse may move in a click
NOTCH = 1.5  # the zoom by one step of the wheel
MOST_PATHS = 12
LEFT, RIGHT = 1, 3


def _drained(work: Newest) -> Iterator[tuple[Any, Any]]:
    while True:
        try:
            yield work.results.get_nowait()
        except queue.Empty:
            return


def _status(frame: Frame) -> str:
    basins = frame.basins
    starts = " × ".join(map(str, basins.labels.shape)) + " starts"
    starts += "".join(f", {name} = {value:.4g}" for name, value in list(basins.fixed.items())[:3])
    if not frame.checked:
        return f"Rough preview, not checked: {starts}. Sharpening …"
    witness = f"; the witness agreed on {basins.witness.agreed} of {basins.witness.checked}" if basins.witness else ""
    remarks = [*(f"Warning: {warning}" for warning in basins.warnings), *basins.hints]
    return " ".join([f"Checked map, {basins.verdict}: {starts}; {solver_text(basins)}{witness}.", *remarks])


class Explorer:
    """The window that `explore` opens. `basins` is the checked map of the view, or None until that is there.

    `sliders` holds matplotlib's sliders by name, and `ax` the map.
    """

    def __init__(self, figure: Figure, previews: Previews, nullclines: bool, flow: bool) -> None:
        self._scene, self._previews = previews.scene, previews
        self._panels = Panels(figure, self._scene, nullclines, flow)
        self.figure, self.ax, self.sliders = figure, self._panels.map, self._panels.sliders
        self._maps, self._runs = Newest(), Newest()
        self._view: View | None = None
        self._frame: Frame | Failure | None = None  # of that view
        self._places: tuple[tuple[float, ...], ...] = ()  # that were clicked
        self._paths: dict[tuple[float, ...], Path] = {}  # from those, at the sliders' values
        self._pressed: Any = None
        self._closed = False
        handlers = {"button_press": self._press, "button_release": self._release, "scroll": self._scroll}
        for name, handle in (handlers | {"close": lambda _: self.close()}).items():
            # The canvas holds a method only weakly, and the window must work even if nobody keeps this object.
            figure.canvas.mpl_connect(f"{name}_event", lambda event, handle=handle: handle(event))  # type: ignore[call-overload]
        for slider in self.sliders.values():
            slider.on_changed(lambda _: self._follow_view())
        self._timer = figure.canvas.new_timer(TICK)
        self._timer.add_callback(self._tick)
        self._timer.start()
        self._follow_view()

    def __repr__(self) -> str:
        return f"<Explorer of {self._scene.given!r}>"

    @property
    def basins(self) -> Basins | None:
        is_current = self._view == self._wanted()
        return self._frame.basins if is_current and isinstance(self._frame, Frame) and self._frame.checked else None

    def wait(self, checked: bool = True) -> None:
        """Waits for the checked map and the trajectories or, without `checked`, for any map of the view."""
        self._tick()
        while not (self._closed or (self._maps.is_done and self._runs.is_done) or (self._frame and not checked)):
            time.sleep(0.005)
            self._tick()

    def close(self) -> None:
        """Calls off all work. Closing the window does so too."""
        self._closed = True
        self._timer.stop()
        self._maps.close()
        self._runs.close()

    def _wanted(self) -> View:
        return View(tuple(float(slider.val) for slider in self.sliders.values()), self._panels.ranges)

    def _follow_view(self) -> None:
        if (view := self._wanted()) == self._view or self._closed:
            return
        before, self._view, self._frame = self._view, view, None
        self._maps.submit(view, lambda: self._previews.frames(view))
        self._panels.say(
            "Out of date. Mapping the new view …" if before else "Compiling, and finding attractors …", True
        )
        self._panels.fade()
        if before and before.values != view.values and self._places:
            self._paths = {}
            self._trace()
        self.figure.canvas.draw_idle()

    def _trace(self) -> None:
        """Shows the trajectories that are known, and asks for the others."""
        view, scene = self._wanted(), self._scene
        self._panels.show_paths([self._paths[place] for place in self._places if place in self._paths])
        self._panels.remark(None)
        missing = [place for place in reversed(self._places) if place not in self._paths]

        def paths() -> Iterator[Any]:
            yield None
            for place in missing:
                try:
                    yield place, path_from(scene.model_at(view), scene.start_at(view, place))
                except InputError as error:
                    yield place, Failure(str(error))

        self._runs.submit(view.values, paths)

    def _take_maps(self) -> bool:
        """Shows the newest map, and says whether there was one. A map of an earlier view is shown faded."""
        results = [(view, frame) for view, frame in _drained(self._maps) if frame]
        current = [result for result in results if result[0] == self._view]
        stale = [result for result in results if isinstance(result[1], Frame) and self._frame is None]
        if not (current or stale):
            return False
        view, frame = (current or stale)[-1]
        if isinstance(frame, Failure):
            self._panels.clear()
            self._panels.say(f"No map here: {frame.reason}", True)
        else:
            self._panels.show(frame.basins, self._scene.model_at(view))
            if current:
                self._panels.say(_status(frame), not frame.checked or bool(frame.basins.warnings or frame.basins.hints))
            else:
                self._panels.fade()
        self._frame = frame if current else None
        return True

    def _take_paths(self) -> bool:
        results = [found for values, found in _drained(self._runs) if found and values == self._wanted().values]
        for result in results:
            place, path = ((), result) if isinstance(result, Failure) else result
            if isinstance(path, Path):
                self._paths[place] = path
            elif place in ((), *self._places[-1:]):
                self._panels.remark(f"No trajectory: {path.reason}")
        if results:
            self._panels.show_paths([self._paths[place] for place in self._places if place in self._paths])
        return bool(results)

    def _tick(self) -> None:
        self._follow_view()
        if self._take_maps() | self._take_paths():
            self.figure.canvas.draw_idle()

    def _press(self, event: Any) -> None:
        is_free = event.inaxes is self.ax and not self.figure.canvas.widgetlock.locked()  # the toolbar's tools lock it
        self._pressed = event if is_free else None

    def _release(self, event: Any) -> None:
        pressed, self._pressed = self._pressed, None
        if pressed is None or abs(event.x - pressed.x) + abs(event.y - pressed.y) > STILL:
            return
        if pressed.button == LEFT:
            place = (float(pressed.xdata), float(pressed.ydata))[: len(self._scene.axes)]
            self._places = (*self._places, place)[-MOST_PATHS:]
        elif pressed.button == RIGHT:
            self._places = ()
        self._paths = {place: path for place, path in self._paths.items() if place in self._places}
        self._trace()
        self.figure.canvas.draw_idle()

    def _scroll(self, event: Any) -> None:
        """Zooms about the pointer. A range that had no negative values gets none."""
        if event.inaxes is not self.ax or event.key == "control":  # with that key, matplotlib zooms by itself
            return
        if toolbar := self.figure.canvas.toolbar:
            toolbar.push_current()  # for its buttons Home and Back
        factor, limits = NOTCH ** -max(-3, min(3, event.step)), []
        for (low, high), centre, first in zip(
            self._panels.ranges, (event.xdata, event.ydata), self._scene.first.ranges
        ):
            low, high = centre + factor * (low - centre), centre + factor * (high - centre)
            shift = max(0, -low) if first[0] >= 0 else 0
            limits.append((low + shift, high + shift))
        self.ax.set(**dict(zip(("xlim", "ylim"), limits)))
        self._follow_view()


def explore(
    model: Model,
    vary: Vary = None,
    *,
    variables: Sequence[str] | None = None,
    grid: int | None = None,
    hold_totals: bool = False,
    nullclines: bool = False,
    flow: bool = False,
    figure: Figure | None = None,
) -> Explorer:
    """Opens the map of basins with sliders. A click draws a trajectory, and a zoom maps the new view.

    `vary` gives each slider's range, as in {"r1": (0, 1)}, or only names: then a slider runs from 0 to twice the
    value. By default the first six parameters get one. The slider of a variable that is on no axis sets its start.
    `variables` are those on the axes, and `grid` is the number of starts along each in the checked map.

    A script waits here until the window is closed. A notebook needs `%matplotlib widget`, from the package ipympl.
    An empty `figure` of your own is drawn on in place of a new window, and needs no display.
    """
    check_deterministic(model)
    check_phase_plane(model, nullclines, flow)
    sliders = sliders_for(model, vary)
    window = figure or live_figure(window_size(len(sliders)))
    try:
        previews = previews_for(scene_for(model, vary, variables, bool(hold_totals)), grid)
        if (nullclines or flow) and len(previews.scene.axes) != 2:
            raise InputError(NEEDS_BOTH_RANGES)
    except BaseException:
        if figure is None:
            _pyplot().close(window)
        raise
    if figure is None:
        window.set_size_inches(window_size(len(previews.scene.sliders)))
    explorer = Explorer(window, previews, nullclines, flow)
    if figure is None:
        try:
            _pyplot().show()
        except BaseException:  # such as an interrupt
            explorer.close()
            raise
    return explorer


def _pyplot() -> Any:
    """Imports pyplot late, so that a figure of the user's own leaves pyplot's state alone."""
    from matplotlib import pyplot

    return pyplot
