"""A run: group the files into visits, plan each visit, give the stale ones to Dask, and commit the drafts.

    list, name ─── scan ─── group ── plan ── batch or split ── process, draft ── accept ── commit
    (client)      (worker)  (client) (worker) (client)         (worker)          (client)  (either)

What passes through the client stays pickled, so that its work goes with the visits and not with their CCDs.
"""
