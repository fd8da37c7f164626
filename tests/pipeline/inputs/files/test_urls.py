import pytest

from fpfpipe.inputs.files.urls import identity, redact
from fpfpipe.inputs.finding.listing import ExposureFiles


@pytest.mark.parametrize(
    ("text", "safe"),
    [
        ("https://me:SECRET@example.org:8080/a.fits", "https://example.org:8080/a.fits"),
        ("https://SECRET@example.org/a.fits", "https://example.org/a.fits"),
        ("https://me@home:SE@CRET@example.org/a.fits", "https://example.org/a.fits"),
        ("s3://KEY:SEC/RET+@bucket/a.fits", "s3://bucket/a.fits"),
        ("https://example.org/my field/a.fits?sig=SECRET", "https://example.org/my field/a.fits"),
        ("https://example.org/a.fits?sig=SECRET&se=1: gone?", "https://example.org/a.fits: gone?"),
        ("403, url='http://example.org/a?k=SECRET'", "403, url='http://example.org/a'"),
        ("ftp://a:SECRET@one/x, then http://two/y?SECRET.", "ftp://one/x, then http://two/y."),
    ],
)
def test_credentials_are_taken_out(text, safe):
    assert redact(text) == safe


@pytest.mark.parametrize(
    "text",
    ["/data/me@night/a?.fits", "http://example.org:8000/a@2.fits", "tcp://10.0.0.1:8786", "s3://b/c??.fits"],
)
def test_other_text_is_left_alone(text):
    assert redact(text) == text


def test_a_url_is_the_same_file_when_signed_anew_and_another_with_another_query():
    url = "https://example.org/cutout"
    assert identity(f"{url}?X-Amz-Signature=1&X-Amz-Date=2") == identity(f"{url}?sig=3&se=4&sp=r") == url
    assert identity(f"{url}?id=1&token=a") == identity(f"{url}?token=b&id=1") != identity(f"{url}?id=2")
    assert identity(f"{url}?size=100") != identity(f"{url}?size=200")


def test_neither_the_stem_nor_the_repr_of_an_exposure_holds_a_credential():
    exposure = ExposureFiles("https://me:SECRET@example.org/M%2031.FITS.fz?sig=SECRET/x")
    assert exposure.stem == "M 31"
    assert "SECRET" not in repr(exposure)
