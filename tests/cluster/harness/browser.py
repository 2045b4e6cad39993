"""Headless Chromium, driven through ChromeDriver's WebDriver protocol."""
import base64
import contextlib
import http.client
import json
import os
import shutil
from pathlib import Path
from typing import Any

from .cluster import reserve_port
from .process import Process
from .tls import wiring
from .waiting import PATIENCE, wait_until

ENTER, TAB = "\ue007", "\ue004"

FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--no-proxy-server",
         "--disable-background-networking", "--disable-component-update", "--disable-sync",
         "--disable-dev-shm-usage", "--hide-scrollbars", "--disable-extensions",
         "--disable-software-rasterizer",
         "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,InitialWebUI"]

# Waiting inside the page costs a fraction of asking it again and again.
WAIT = """
const [condition, patience] = [() => %s, Date.now() + %d];
return new Promise(function look(resolve) {
  const value = condition();
  if (value || Date.now() > patience) resolve(value);
  else setTimeout(look, 20, resolve);
});
"""


class Browser:
    """Elements are named by CSS selectors. Whatever acts on one waits for it to be there."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._driver = Process("chromedriver", folder / "log")
        self._address = ""
        self._session = ""

    def start(self) -> None:
        chromium = shutil.which("chromium")
        assert chromium and shutil.which("chromedriver"), "apt install chromium chromium-driver"
        self.folder.mkdir()
        with reserve_port() as port:
            self._address = f"127.0.0.1:{port.getsockname()[1]}"
            self._driver.launch(["chromedriver", f"--port={port.getsockname()[1]}"],
                                {"HOME": str(self.folder), "TMPDIR": str(self.folder)})
            wait_until(lambda: "started successfully" in self._driver.log()
                       or not self._driver.running, "chromedriver to listen")
        assert self._driver.running, self._driver.log()
        flags = FLAGS + ["--no-sandbox"] * (os.geteuid() == 0)  # as root it starts no other way
        # It resolves no name, so it reaches nothing but the test's own servers.
        own = wiring.router_address.partition(".")[0]
        flags.append(f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {own}.*")
        self._session = "/" + self._command("POST", "", capabilities={"alwaysMatch": {
            "goog:chromeOptions": {"binary": chromium, "args": flags},
            "acceptInsecureCerts": True,  # with --tls, the cluster is its own authority
            "timeouts": {"script": None}, "goog:loggingPrefs": {"browser": "ALL"}}})["sessionId"]
        self.resize(1000, 400)  # painting is most of a browser's work

    def close(self) -> None:
        if self._session:
            with contextlib.suppress(OSError, AssertionError):
                self._command("DELETE", "")
        self._driver.kill()

    def _command(self, method: str, path: str, **fields: Any) -> Any:
        connection = http.client.HTTPConnection(self._address, timeout=2 * PATIENCE)
        with contextlib.closing(connection):
            connection.request(method, f"/session{self._session}{path}",
                               json.dumps(fields) if method == "POST" else None)
            response = connection.getresponse()
            value = json.loads(response.read())["value"]
        assert response.status == 200, f"{path}: {value['message']}"
        return value

    def _element(self, selector: str) -> str:
        found = self.wait("document.querySelector(arguments[0])", selector)
        return f"/element/{next(iter(found.values()))}"

    def devtools(self, command: str, **parameters: Any) -> Any:
        return self._command("POST", "/goog/cdp/execute", cmd=command, params=parameters)

    def resize(self, width: int, height: int) -> None:
        self.devtools("Emulation.setDeviceMetricsOverride", width=width, height=height,
                      deviceScaleFactor=1, mobile=False)

    def open(self, url: str) -> None:
        self._command("POST", "/url", url=url)

    def reload(self) -> None:
        self._command("POST", "/refresh")

    def run(self, script: str, *arguments: Any) -> Any:
        """The body of a function, which may return a promise."""
        return self._command("POST", "/execute/sync", script=script, args=arguments)

    def texts(self, selector: str) -> list[str]:
        return self.run("return [...document.querySelectorAll(arguments[0])]"
                        ".map((each) => each.textContent)", selector)

    def wait(self, condition: str, *arguments: Any) -> Any:
        """Returns the first true value of a JavaScript expression."""
        __tracebackhide__ = True
        value = self.run(WAIT % (condition, PATIENCE * 1000), *arguments)
        assert value, (f"waited in vain for {arguments} in {condition}\n{self.console()}\n"
                       + self.run("return document.body.innerText")[:3000])
        return value

    def wait_text(self, selector: str, words: str) -> str:
        """Until one of the elements holds `words`. Returns all its text."""
        __tracebackhide__ = True
        return self.wait("[...document.querySelectorAll(arguments[0])].map((each) => "
                         "each.textContent).find((text) => text.includes(arguments[1]))",
                         selector, words)

    def wait_texts(self, selector: str, texts: list[str]) -> None:
        """Until the elements hold just these, in any order."""
        __tracebackhide__ = True
        self.wait("JSON.stringify([...document.querySelectorAll(arguments[0])].map((each) => "
                  "each.textContent).sort()) === JSON.stringify(arguments[1].sort())",
                  selector, texts)

    def click(self, selector: str) -> None:
        self._command("POST", self._element(selector) + "/click")

    def submit(self, selector: str, text: str) -> None:
        """Pastes over what is in a field, and presses Enter."""
        self._element(selector)
        self.run("const field = document.querySelector(arguments[0]);"
                 "field.focus(); field.select()", selector)
        self.devtools("Input.insertText", text=text)
        self.press(ENTER)

    def choose_file(self, selector: str, path: Path) -> None:
        self._command("POST", self._element(selector) + "/value", text=str(path))

    def press(self, keys: str) -> None:
        """On whatever has the focus."""
        self._command("POST", "/actions", actions=[{"type": "key", "id": "keyboard", "actions": [
            {"type": kind, "value": key} for key in keys for kind in ("keyDown", "keyUp")]}])

    def console(self) -> list[dict[str, Any]]:
        """What has been logged since the last call."""
        return self._command("POST", "/se/log", type="browser")

    def screenshot(self, path: Path, width: int = 1280) -> None:
        """Of the page down to 2,500 pixels. Leaves the window at that width."""
        self.resize(width, 600)
        self.resize(width, min(self.run("return document.documentElement.scrollHeight"), 2500))
        path.write_bytes(base64.b64decode(self._command("GET", "/screenshot")))
