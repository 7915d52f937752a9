import pytest

from cpm_dask.service.client.run import page_link


@pytest.mark.parametrize(
    ("dashboard", "page", "link"),
    [
        ("http://host:8787/status", "/cpm", "http://host:8787/cpm"),
        ("http://host/status?token=abc", "/cpm", "http://host/cpm?token=abc"),
        ("http://host/status", "/team/cpm", "http://host/team/cpm"),
        ("http://host/team/status", "/team/cpm", "http://host/team/cpm"),
        ("/user/me/proxy/8787/status", "/cpm", "/user/me/proxy/8787/cpm"),
        ("http://host/?token=abc", "/cpm", "http://host/cpm?token=abc"),
    ],
)
def test_the_page_is_found_from_dasks_link(dashboard, page, link):
    assert page_link(dashboard, page) == link
