"""TOML that is too large in one way or another, and the commands that read each kind of TOML file."""


def device_tables(table, count, keys=""):
    entry = '[[{0}]]\nname = "{0}{1}"\nurl = "tcp://192.0.2.{2}:{3}"\nv_nominal_v = 230\n'
    host = 1 if table == "inverter" else 2
    return "".join(entry.format(table, number, host, number + 1) + keys for number in range(count))


def numbered(line, count):
    return "".join(line.format(number) for number in range(count))


CONTROL = '[control]\nsensitivity = "sensitivity.csv"\n'
INVERTER = device_tables("inverter", 1)

# For each form: what makes its text, and words of the refusal.
OVERSIZED = {
    "dotted-key": (lambda: "a." * 20_000 + "a = 1", "line 1: a key or a table's name has more than"),
    "quoted-dotted-key": (lambda: "\"a\" . 'b'\t." * 10_000 + "a = 1", "dotted parts"),
    "dotted-key-inline": (lambda: "x = {" + "a." * 20_000 + "a = 1}", "line 1 (x): a key"),
    "dotted-key-after-text": (lambda: 'x = """\n\'"#"""\n' + "a." * 20_000 + "a = 1", "line 3: a key"),
    "dotted-key-odd-spaces": (lambda: "a\u00a0." * 20_000 + "a = 1", "dotted parts"),
    "dotted-heading": (lambda: "[" + "a." * 100_000 + "a]", "dotted parts"),
    "long-heading": (lambda: "[[" + "a" * 200_000 + "]]", "a key or a number is too long"),
    "long-quoted-heading": (lambda: '["' + "a" * 200_000 + '"]', "a text in quotes is longer"),
    "unclosed-quotes": (lambda: "x = " + '"\\' * 500_000, "a text in quotes is longer"),
    "hexadecimal": (lambda: f"{INVERTER}weight = 0x{'f' * 4000}", "line 5 (weight): a key or a number"),
    "nested-lists": (lambda: "x = " + "[\n" * 100_000, "line 17: the brackets are too deep"),
    "nested-tables": (lambda: "x = " + "{a = " * 300 + "1" + "}" * 300, "the brackets are too deep"),
    "long-list": (lambda: "x = [" + "1," * 2_000_000 + "]", "150,000 keys and list entries"),
    "many-dotted-keys": (lambda: numbered("k{}.a.a.a.a.a.a.a=1\n", 150_000), "60,000 tables"),
    "many-tables": (lambda: numbered("[t{}]\n", 200_000), "60,000 tables"),
    "unknown-keys": (lambda: numbered("key{} = 1\n", 200_000), "150,000 keys"),
    "fewer-unknown-keys": (lambda: numbered("key{} = 1\n", 140_000), 'unknown key "key0"'),
    "unknown-keys-spread": (
        lambda: device_tables("inverter", 2000, numbered("key{} = 1\n", 60)),
        'inverter "inverter0": unknown key "key0"',
    ),
    "inverters": (
        lambda: CONTROL + device_tables("inverter", 40_000),
        "inverter has 40000 entries, but must have at most 2000",
    ),
    "fewer-inverters": (
        lambda: CONTROL + device_tables("inverter", 9000),
        "inverter has 9000 entries, but must have at most 2000",
    ),
    "meters": (
        lambda: CONTROL + device_tables("inverter", 2000) + device_tables("meter", 40_000),
        "meter has 40000 entries, but must have at most 2000",
    ),
}


def _given_to(*command):
    def arguments(folder, text):
        (folder / "sensitivity.csv").write_text("voltage,inverter0.p,inverter0.q\ninverter0,0.1,0.1\n")
        (folder / "file.toml").write_text(text, encoding="utf-8")
        return [*command, folder / "file.toml"]

    return arguments


def _named_by_a_device(keys):
    def arguments(folder, text):
        (folder / "map.toml").write_text(text, encoding="utf-8")
        device = f'[[inverter]]\nname = "inverter0"\nv_nominal_v = 230\nrated_kw = 5\n{keys}'
        return _given_to("check")(folder, CONTROL + device)

    return arguments


# Each writes the text to a file, and gives the arguments of a command that reads it.
READERS = {
    "site": _given_to("check"),
    "relay": _given_to("check", "--relay"),
    "scenario": _given_to("study"),
    "bench": _given_to("bench"),
    "register-map": _named_by_a_device(
        'driver = "registers"\nurl = "tcp://192.0.2.1:502"\nregister_map = "map.toml"'
    ),
    "topic-map": _named_by_a_device(
        'driver = "mqtt"\nurl = "mqtt://192.0.2.1"\ntopic = "a"\ntopic_map = "map.toml"'
    ),
}
