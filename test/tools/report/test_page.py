import shutil
from html.parser import HTMLParser


def test_the_report_is_self_contained_and_input_text_stays_text(cli, streets_folder, tmp_path):
    name = "<script>alert(1)&'\"<img src=x>"
    cli("run", shutil.copytree(streets_folder, tmp_path / name), "-o", tmp_path / "out", "--set", "odom_frame=<b>")
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = (
        lambda tag, attributes: tags.append((tag, dict(attributes))),
        texts.append,
    )
    parser.feed((tmp_path / "out/report.html").read_text())
    assert not {"script", "b", "link"} & {tag for tag, _ in tags}
    assert [attributes["src"][:14] for _, attributes in tags if "src" in attributes] == ["data:image/png"]
    assert {f"steam-dicp: {name}", "<b>", "ground truth", "Speed", "Position error", "Health", "Time per scan"} <= set(
        texts
    )
