"""Output folders that are URLs. The S3 server is moto, on loopback."""

import logging

import healpy as hp
import numpy as np
import pytest
from toy import Toy, assert_same

import daskmem
from daskmem.io.store.folder import Folder
from daskmem.io.store.lock import locked


@pytest.fixture(scope="module")
def tiny():
    toy = Toy(4, 8)
    return toy.run(channels=[toy.channel(2)], components=[{"kind": "cmb"}])


def test_the_store_may_be_on_s3(s3, toy, reference, tmp_path):
    run, url = toy.files(tmp_path), "s3://bucket/first"
    assert_same(daskmem.separate(run, url, report=False), reference)
    s3.get_file(f"{url}/maps/cmb.fits", tmp_path / "cmb.fits")
    np.testing.assert_allclose(hp.read_map(tmp_path / "cmb.fits"), reference.map("cmb"), rtol=0, atol=1e-11)
    s3.rm_file(f"{url}/run.zarr/solution/T/c.0.0")
    result = daskmem.separate(run, url, report=False)
    assert_same(result, reference)
    assert "transforms" in result._run["reused"] and "solve" not in result._run["reused"]
    with locked(Folder.at(url)), pytest.raises(daskmem.InputError, match="in use"):
        daskmem.separate(run, url)
    s3.pipe("bucket/theirs/data.txt", b"mine")
    with pytest.raises(daskmem.InputError, match="left alone"):
        daskmem.separate(run, "s3://bucket/theirs")


def test_a_url_is_no_pattern(s3, tiny):
    s3.pipe({f"bucket/{name}/run.zarr/solution/T/c.0.0": b"theirs" for name in ("run1x", "run[1]y")})
    for run in (tiny, tiny.replace(solver={"method": "wiener"}, components=[{"kind": "cmb", "name": "[a]"}])):
        result = daskmem.separate(run, "s3://bucket/run[1]*", report=False)
    assert_same(result, daskmem.separate(run))
    assert [s3.cat_file(f"bucket/{name}/run.zarr/solution/T/c.0.0") for name in ("run1x", "run[1]y")] == [
        b"theirs"
    ] * 2
    left = s3.find("bucket/run[1]*")
    assert left and not [name for name in left if "cmb" in name or "scratch" in name or "lock" in name]


def test_folders_made_in_the_console_are_empty(s3, tiny):
    for key in ("empty/", "empty/run.zarr/", "empty/maps/", "empty/maps_$folder$"):
        s3.call_s3("put_object", Bucket="bucket", Key=key, Body=b"")
    assert_same(daskmem.separate(tiny, "s3://bucket/empty", report=False), daskmem.separate(tiny))


def test_a_small_write_is_one_request_and_a_failed_one_is_none(s3, caplog):
    folder = Folder.at("s3://bucket/counted")
    folder.write("first", b"connects")
    with caplog.at_level(logging.DEBUG, "s3fs"):
        folder.write("small", bytes(2**20))
        with pytest.raises(ZeroDivisionError), folder.writing("failed") as file:
            file.write(b"half")
            file.write(1 / 0)
        del file
    assert [r.getMessage().split()[1] for r in caplog.records if r.getMessage().startswith("CALL")] == [
        "put_object"
    ]
    assert folder.sizes() == {"first": 8, "small": 2**20}


@pytest.mark.quick
def test_other_urls_work(tiny, tmp_path):
    urls = ["memory://out", f"local://{tmp_path}/a", f"file://{tmp_path}/b", f"file://localhost{tmp_path}/c"]
    for url in urls:
        assert_same(daskmem.separate(tiny, url, report=False), daskmem.separate(tiny))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("ftp://127.0.0.1:1/out", "host"),
        ("s3://127.0.0.1:1/bucket/out", "AWS_ENDPOINT_URL"),
        ("file://127.0.0.1/data/out", "names a host"),
        ("http://127.0.0.1:1/out", "can only be read"),
        ("nothing://out", "cannot be used"),
    ],
)
def test_other_urls_are_refused_before_any_connection(tiny, url, message):
    with pytest.raises(daskmem.InputError, match=message):
        daskmem.separate(tiny, url)
