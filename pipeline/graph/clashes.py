"""Keeping two processings of one CCD out of one visit."""

import json
from collections.abc import Mapping

from fpfpipe.graph.names import plain_name
from fpfpipe.graph.scan import Assignment, alone
from fpfpipe.graph.work import Member
from fpfpipe.inputs.files.urls import identity, split
from fpfpipe.store.records import Record


def turn_away(
    visit_identity: str, members: Mapping[str, Member], own: Mapping[str, Record]
) -> list[Assignment]:
    """The newcomers that may not join a visit, each with the visit that it is to go to instead.

    Of two files with one detector, the stored one stays, or else the first by its path. The other takes the
    newcomers of its folder with it, since a processing is most often a folder.
    """
    holders = {
        detector: record.source
        for name, record in own.items()
        if name not in members or members[name].detectors is None
        for detector in record.detectors.values()
    }
    read = [member for member in members.values() if member.detectors is not None]
    read.sort(key=lambda member: (member.exposure not in own, member.files.image))
    away, rival_folders = dict[str, Assignment](), dict[str, str]()
    for member in read:
        source, detectors = identity(member.files.image), (member.detectors or {}).values()
        folder = split(source)[0]
        if taken := next((detector for detector in detectors if detector in holders), None):
            note = f"{holders[taken]} is detector {taken} of the same exposure, so the two are kept apart"
            if member.apart or split(holders[taken])[0] == folder:
                away[member.exposure] = alone(member._replace(note=note))
            else:
                rival_folders.setdefault(folder, note)
        elif folder not in rival_folders:
            holders |= dict.fromkeys(detectors, source)
    for member in read:
        folder = split(identity(member.files.image))[0]
        is_rival = member.exposure not in own or identity(member.files.image) not in holders.values()
        if folder in rival_folders and is_rival and member.exposure not in away:
            parts = json.loads(visit_identity)
            moved = member._replace(note=rival_folders[folder], apart=True)
            away[member.exposure] = Assignment(plain_name(parts[0]), json.dumps([*parts, folder]), moved)
    return list(away.values())
