"""One self-contained web page for looking at a scan's images and measuring in them."""
