"""The page from a keyboard, and on a small phone."""

import numpy as np
import pytest

from edge_ctrl.control.signals import Reason
from edge_ctrl.observe.orders import OrderStatus
from tests.observe.records import HEAD

NAMES = [f"pv{n}" for n in range(20)]
SHIFT = 8

# The texts that overlap another, or stick out of their card. A cell's label is checked by its width.
COLLISIONS = """root => {
  const texts = [], walker = document.createTreeWalker(root, NodeFilter.SHOW_TEXT), found = [];
  while (walker.nextNode()) {
    const node = walker.currentNode, range = new Range();
    if (!node.data.trim() || node.parentElement.closest("h1, select")) continue;
    range.selectNode(node);
    const card = (node.parentElement.closest(".card") ?? root).getBoundingClientRect();
    for (const box of range.getClientRects()) {
      if (box.left < card.left || box.right > card.right) found.push(node.data);
      texts.push([node.data, box]);
    }
  }
  const overlap = (a, b) =>
    Math.min(a.right, b.right) - Math.max(a.left, b.left) > 0.5 &&
    Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3;
  texts.forEach(([text, box], at) => {
    for (const [other, its] of texts.slice(0, at)) if (overlap(box, its)) found.push(`${text} / ${other}`);
  });
  const cells = [...root.querySelectorAll("td")].filter(cell => cell.scrollWidth > cell.clientWidth + 1);
  return [...found, ...cells.map(cell => cell.dataset.label)];
}"""


async def test_the_focus_never_hides_under_the_header(page, browser):
    await browser.resize(320, 480)
    async with page(NAMES[:8], name="Mill Lane substation") as cycles:
        cycles.alarms.set("deaf", "does not follow its setpoint", "pv1")
        cycles.run()
        await cycles.show()
        await browser.evaluate("document.querySelector('footer a').focus()")
        clearances = []
        while not await browser.evaluate("document.activeElement.matches('#alarms')"):
            await browser.press("Tab", 9, SHIFT)
            top_px = await browser.evaluate("document.activeElement.getBoundingClientRect().top")
            clearances.append(
                top_px - await browser.evaluate("document.querySelector('header').offsetHeight")
            )
        assert len(clearances) > 15
        assert min(clearances) >= 0


async def test_a_phone_can_sort_and_read_a_chart(page, browser):
    await browser.resize(320, 640)
    async with page(NAMES) as cycles:
        cycles.run(30, p_kw=np.arange(20), v_pu=1.0345)
        await cycles.show()
        assert await browser.evaluate("document.querySelector('#sort').checkVisibility()")
        await browser.evaluate(
            """{ const sort = document.querySelector('#sort');
            sort.value = [...sort.options].find(option => option.text == 'Sort: P, kW').value;
            sort.dispatchEvent(new Event('change')) }"""
        )
        assert (await browser.texts("td.name"))[0] == "pv19"
        await browser.tap("#reverse")
        await browser.until_text("td.name", "pv0")

        await browser.tap("#voltage-chart")
        cycles.run(v_pu=1.0345)
        await cycles.show()
        await browser.until_text("#voltage-chart .readout:not([hidden])", "Highest 1.0345")
        await browser.tap("#power-chart")
        await browser.until_text("#power-chart .readout:not([hidden])", "Produced 190.0 kW")
        assert await browser.evaluate("document.querySelector('#voltage-chart .readout').hidden")


@pytest.mark.parametrize(
    ("width", "mode"), [(320, "active"), (320, "shadow"), (800, "shadow"), (1030, "shadow"), (1300, "active")]
)
async def test_no_label_overlaps_another(page, browser, width, mode):
    await browser.resize(width)
    order = OrderStatus("operator", "production", 12345, None, False, True, 12000, "met", None)
    values = {
        "p_kw": 1234.5,
        "p_available_kw": 2345.6,
        "p_limit_kw": 1234.5,
        "q_kvar": -888.8,
        "q_set_kvar": -888.8,
    }
    values |= {"reason": Reason.OVERVOLTAGE, "model_known": 1, "mean_pu": 1.04, "unbalance_pu": 0.01}
    options = HEAD | {"mode": mode, "name": "W" * 64, "control": {"average_s": 600}}
    async with page(NAMES[:3], ["head"], **options) as cycles:
        cycles.alarms.set("deaf", "does not follow its setpoint", "pv1")
        for count in (25, 95):
            cycles.run(count, orders=(order,), **values)
            await cycles.show()
            assert await browser.evaluate(f"({COLLISIONS})(document.body)") == []
            assert not await browser.overflows()
        for name, words in (("pv1", "Rating"), ("head", "Current, A")):
            await browser.evaluate(f"location.hash = 'device={name}'")
            await browser.until_text("dialog[open]", words)
            assert await browser.evaluate(f"({COLLISIONS})(document.querySelector('dialog'))") == []
