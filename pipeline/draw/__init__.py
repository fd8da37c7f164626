"""The PSF at objects on the sky: `fpfpipe draw`, and what `open_visit` shares with it.

    footprints ─── sort ──────────── plan ────────── shapes ─────────── stamps
    where the      each piece of     tiles of sky,   a Parquet part     a Zarr shard
    visits lie     the table by      each with its   for each tile and  for each run
                   place on the sky  visits          batch of visits    of the parts' rows

Only the plan is made in the client, from one row in several hundred. No object passes through it.
"""
