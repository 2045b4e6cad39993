"""For tests of the dashboard. With DASHBOARD_PICTURES=FOLDER they leave screenshots there."""
import os
from pathlib import Path

from harness import Cluster, Credentials, Server
from harness.browser import Browser

MARKUP = "<img src=x onerror=document.title='run'>&amp;<b>"
PHONE_WIDTH = 390


def page_of(master: Server) -> str:
    return f"{'https' if master.speaks_tls else 'http'}://{master.address}/"


class Visit:
    def __init__(self, browser: Browser, cluster: Cluster) -> None:
        self.browser, self.cluster = browser, cluster
        self.page = page_of(cluster.leader())

    def sign_in(self, credentials: Credentials) -> None:
        self.browser.submit("#token", credentials.token)

    def go(self, place: str) -> None:
        self.browser.open(f"{self.page}#/{place}")

    def picture(self, name: str, width: int = 1280) -> None:
        if folder := os.environ.get("DASHBOARD_PICTURES"):
            self.browser.screenshot(Path(folder, f"{name}.png"), width)

    def check_on_a_phone(self, name: str, whole: str = "td b .name") -> None:
        """Nothing on the page is off the screen, and the names in `whole` are not broken in two."""
        self.browser.resize(PHONE_WIDTH, 800)
        self.picture(f"phone-{name}", PHONE_WIDTH)
        assert self.browser.run(
            "const all = (selector) => [...document.querySelectorAll(selector)];"
            "return [...all('td, .card, .chip, .badge, .name, code, nav a')"
            "  .filter((each) => each.getBoundingClientRect().right > arguments[0]"
            "                    && !each.closest('.clip, .host')),"
            "  ...all(`.chip, nav a, ${arguments[1]}`)"
            "  .filter((each) => each.getClientRects().length > 1)]"
            ".map((each) => each.textContent)", PHONE_WIDTH, whole) == []
        self.browser.resize(1000, 400)

    def check_console(self) -> None:
        """Refused requests are logged too. An exception or a breach of the policy is not theirs."""
        assert not [line for line in self.browser.console() if line["source"] != "network"]


def visit_as_admin(browser: Browser, cluster: Cluster, place: str = "") -> Visit:
    visit = Visit(browser, cluster)
    visit.go(place)
    visit.sign_in(cluster.credentials)
    return visit
