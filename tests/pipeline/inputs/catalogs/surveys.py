"""Catalogues of the whole sky, written as surveys publish them."""

import astropy.units as u
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy_healpix import lonlat_to_healpix


def all_sky(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0, 360, n), np.degrees(np.arcsin(rng.uniform(-1, 1, n)))


def by_healpix(columns, ra="ra", dec="dec"):
    """The table in nested order, and each row's pixel at order 12."""
    index = lonlat_to_healpix(columns[ra] * u.deg, columns[dec] * u.deg, 2**12, order="nested")
    order = np.argsort(index, kind="stable")
    return pa.table(columns).take(order), index[order]


def write_hats(folder, columns, most_rows, ra="ra", dec="dec", suffix=".parquet", **options):
    """Each pixel is split in four until it has at most `most_rows`."""
    table, index = by_healpix(columns, ra, dec)
    waiting, listing = [(0, pixel) for pixel in range(12)], ["Norder,Npix"]
    while waiting:
        order, pixel = waiting.pop(0)
        start, end = np.searchsorted(index, np.array([pixel, pixel + 1]) * 4 ** (12 - order))
        if end - start > most_rows:
            waiting += [(order + 1, 4 * pixel + child) for child in range(4)]
        elif end > start:
            name = f"Npix={pixel}" + ("/part0.parquet" if suffix == "/" else suffix)
            path = folder / f"dataset/Norder={order}/Dir={pixel // 10_000 * 10_000}/{name}"
            path.parent.mkdir(parents=True, exist_ok=True)
            pq.write_table(table[start:end], path, **options)
            listing.append(f"{order},{pixel}")
    (folder / "partition_info.csv").write_text("\n".join(listing))
    (folder / "properties").write_text(
        f"#HATS catalog\nobs_collection=stars\ndataproduct_type=object\nhats_nrows={len(table)}\n"
        f"hats_col_ra={ra}\nhats_col_dec={dec}\nhats_npix_suffix={suffix}\n"
    )
    pq.write_table(table[:: most_rows // 2], folder / "dataset/data_thumbnail.parquet")
    return folder
