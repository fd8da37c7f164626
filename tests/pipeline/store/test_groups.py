import tempfile

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from fpfpipe.store.groups import ArraySource, write_group
from fpfpipe.store.objects import Objects


@given(st.lists(st.integers(0, 40), max_size=5), st.sampled_from(["<f4", ">f4", "u1", "<i8"]))
def test_zarr_reads_back_the_streamed_shard(lengths, dtype):
    random = np.random.default_rng(0)
    pieces = [random.integers(0, 200, (n, 128, 128)).astype(dtype) for n in lengths]  # 8 to 64 in a chunk
    whole = np.concatenate([np.empty((0, 128, 128), dtype), *pieces])
    source = ArraySource({"star": len(whole), "y": 128, "x": 128}, whole.dtype.newbyteorder("="), pieces)
    with tempfile.TemporaryDirectory() as folder:
        write_group(Objects(folder), "group", {"image": source}, {})
        array = zarr.open_group(f"{folder}/group", mode="r")["image"]
        np.testing.assert_array_equal(array[:], whole)
        np.testing.assert_array_equal(array[17:23], whole[17:23])
        assert len(Objects(folder).sizes("group/image")) == (2 if len(whole) else 1)


@pytest.mark.parametrize("dtype", ["f4", "f8", "u1", "i4", "i8"])
def test_an_array_is_described_as_zarr_would(tmp_path, dtype):
    source = ArraySource({"star": 3, "x": 2}, dtype, [np.ones((3, 2))], {"unit": "pixel"})
    write_group(Objects(str(tmp_path)), "group", {"ours": source}, {})
    theirs = zarr.create_array(
        {},
        shape=(3, 2),
        dtype=dtype,
        chunks=(3, 2),
        shards=(3, 2),
        compressors=zarr.codecs.ZstdCodec(level=-1, checksum=True),
        fill_value=np.nan if "f" in dtype else 0,
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=["star", "x"],
        attributes={"unit": "pixel"},
    )
    ours = zarr.open_array(tmp_path / "group" / "ours")
    np.testing.assert_equal(ours.metadata.to_dict(), theirs.metadata.to_dict())
