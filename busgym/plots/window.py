"""A window that shows frames at a steady pace."""

import logging
import time
from typing import Any

from PIL import Image

_NO_WINDOW = 'busgym cannot open a window (%s), and goes on without. Try render_mode="rgb_array".'


class Window:
    """Opens at once. With no display it says so and stays shut, as it does once it is closed."""

    def __init__(self, fps: float) -> None:
        self._period_s, self._due_s = 1 / fps, 0.0
        self._root: Any = None
        self._photo: Any = None
        try:
            import tkinter  # some builds of Python lack it
        except ImportError as error:
            logging.getLogger(__name__).warning(_NO_WINDOW, error)
            return
        try:
            self._root = tkinter.Tk()
        except tkinter.TclError as error:
            logging.getLogger(__name__).warning(_NO_WINDOW, error)
            return
        self._root.title("busgym")
        self._root.resizable(False, False)
        self._root.protocol("WM_DELETE_WINDOW", self.close)
        self._photo = tkinter.PhotoImage(master=self._root)
        tkinter.Label(self._root, image=self._photo, borderwidth=0).pack()

    @property
    def is_open(self) -> bool:
        return self._root is not None

    def show(self, frame: Image.Image) -> None:
        """Put an RGB frame into the open window, no sooner than a period after the last."""
        time.sleep(max(self._due_s - time.monotonic(), 0))
        self._due_s = time.monotonic() + self._period_s
        self._photo.configure(data=b"P6 %d %d 255 " % frame.size + frame.tobytes(), format="ppm")
        self._root.update()

    def close(self) -> None:
        root, self._root, self._photo = self._root, None, None
        if root is not None:
            root.destroy()
