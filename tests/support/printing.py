"""What a page looks like on paper."""

import base64
import io
import unicodedata

from pypdf import PdfReader

_A4_INCHES = {"paperWidth": 8.27, "paperHeight": 11.69}


async def printed_text(browser):
    """The text of the open page as Chromium prints it on A4. What is cut off at the edge is not in it."""
    pdf = await browser.call("Page.printToPDF", **_A4_INCHES, printBackground=True)
    pages = PdfReader(io.BytesIO(base64.b64decode(pdf["data"]))).pages
    # This takes ligatures apart.
    return unicodedata.normalize("NFKC", "\n".join(page.extract_text() for page in pages))
