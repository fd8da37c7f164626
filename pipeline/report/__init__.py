"""One HTML page by which to judge a field.

`stars` reads a visit, `camera` lays out its detectors, `field` folds the visits into sums and samples of a
fixed size, `plots`, `maps` and `gallery` draw those, and `page` puts the pictures into `page.html`.
"""
