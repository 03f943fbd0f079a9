"""One particle's spin: the choice of engine, tracks, strengths, slopes and widths."""
