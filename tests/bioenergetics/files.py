from jaxdemog.io.toml import templates


def edited(folder, template, *replacements):
    """A copy of a built-in file, with each old text replaced by the new one that follows it."""
    text = templates()[template].read_text(encoding="utf-8")
    for old, new in zip(replacements[::2], replacements[1::2], strict=True):
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    path = folder / "species.toml"
    path.write_text(text, encoding="utf-8")
    return path
