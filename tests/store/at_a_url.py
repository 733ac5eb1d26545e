"""What must be true at any URL, whether or not its store has real folders."""


def repeat_and_overwrite(case, out):
    options = {"scheduler": "threads", "quick": True}
    case.search().run(out, **options)
    case.search().run(out, **options)
    assert case.reused(out) == case.chunks
    case.search().run(out, overwrite=True, **options)
    assert case.reused(out) == 0


def check_removal(location):
    for key in ("a/b/c/1", "a/b/2", "a/[*]/3", "ab/4", "a.txt"):
        location.write(key, b"text")
    location.remove("a/b/c/1")
    assert (location / "a/b/c").sizes() == {}
    location.remove("a")
    location.remove("absent")
    assert location.names() == ["a.txt", "ab"]
    assert not location.exists("a")
    assert not location.exists("a.txt/below")
    assert location.sizes() == {"a.txt": 4, "ab/4": 4}
    location.remove("a.txt")
    assert location.names() == ["ab"]
