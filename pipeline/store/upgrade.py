"""From format 1 to format 2, for an exposure whose results stand."""

import contextlib
import dataclasses

from fpfpipe.errors import StoreError
from fpfpipe.store.centroids import with_visit_columns
from fpfpipe.store.objects import Objects, new_token
from fpfpipe.store.records import CENTROIDS, Record
from fpfpipe.store.root import visit_folder
from fpfpipe.store.tables import read_table, write_table


def upgraded(objects: Objects, record: Record) -> Record:
    """Draft its centroid table with the columns of format 2, so that all tables in centroids/ are alike."""
    if "centroids" not in record.stages:
        return record
    with contextlib.suppress(StoreError):  # a damaged table is made again when its file is run
        tables = [with_visit_columns(read_table(objects, record, CENTROIDS, ccd.hdu)) for ccd in record.ccds]
        folder = f"{visit_folder(record.visit)}/{new_token()}"
        write_table(objects, f"{folder}/{CENTROIDS}", tables)
        sizes = {CENTROIDS: objects.size(f"{folder}/{CENTROIDS}") or 0}
        stage = dataclasses.replace(record.stages["centroids"], folder=folder, objects=sizes)
        return dataclasses.replace(record, stages=record.stages | {"centroids": stage})
    return record
