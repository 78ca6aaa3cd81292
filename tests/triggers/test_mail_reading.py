"""Mails as mail programs really write them."""

# ruff: noqa: RUF001
import base64
from datetime import UTC, datetime
from email.message import EmailMessage
from email.policy import SMTP

import pytest
from hypothesis import given
from hypothesis import strategies as st

from perdure.model import codec
from perdure.model.errors import TooLarge
from perdure.triggers.mails import read_mail
from tests.support.mail import mail
from tests.triggers.samples import MALFORMED_MAIL
from tests.triggers.test_parsers import damaged
from tests.triggers.test_ticks import seeded


def rich_mail():
    message = mail("Größe", "Plain")
    message["Date"] = "Fri, 02 Jan 2026 03:04:05 +0100"
    message["Cc"] = '"Böll, H." <h@example.com>, k@example.com'
    message.add_alternative("<p>Größe</p>", subtype="html", charset="iso-8859-1", cte="quoted-printable")
    message.add_attachment("a,b\n", filename="Größe.csv")
    message.add_attachment(mail("Forwarded", "Not this mail's text"))
    message.set_boundary("outer")
    message.get_payload(0).set_boundary("inner")
    return bytes(message)


def test_a_mail_is_decoded_and_a_forwarded_one_is_an_attachment():
    got = read_mail(rich_mail())
    assert (got["subject"], got["text"], got["html"]) == ("Größe", "Plain\n", "<p>Größe</p>\n")
    assert (got["cc"], got["date"]) == (["h@example.com", "k@example.com"], datetime(2026, 1, 2, 2, 4, 5, tzinfo=UTC))
    assert [(one["filename"], one["content_type"]) for one in got["attachments"]] == [
        ("Größe.csv", "text/plain"),
        (None, "message/rfc822"),
    ]
    assert read_mail(got["attachments"][1]["data"])["subject"] == "Forwarded"
    unlabelled = read_mail("Subject: Größe\r\nContent-Disposition: attachment; filename=ö.txt\r\n\r\nx".encode())
    assert (unlabelled["subject"], unlabelled["attachments"][0]["filename"]) == ("Größe", "ö.txt")


@seeded
@given(damaged([rich_mail(), MALFORMED_MAIL]))
def test_any_mail_can_be_stored_with_its_bytes(raw):
    assert codec.decode(codec.encode(read_mail(raw)))["raw"] == raw


def word(label, data):
    return f"=?{label}?B?{base64.b64encode(data).decode()}?="


def labelled(label, data):
    """The subject and the text of a mail that has these bytes as both."""
    head = f"Subject: {word(label, data)}\r\nContent-Type: text/plain; charset={label}\r\n\r\n"
    got = read_mail(head.encode() + data)
    return got["subject"], got["text"]


# A label, the codec that programs which send it really use, and a text that needs the difference.
LABELS = [
    ("gb2312", "gbk", "訂單已收到，谢谢"),
    ("x-gbk", "gb18030", "订单😀已收到"),
    ("windows-874", "cp874", "สวัสดี"),
    ("TIS-620", "cp874", "สวัสดี…"),
    ("iso-8859-1", "cp1252", "It’s 5 €"),
    ("iso-8859-9", "cp1254", "“Sağ ol”"),
    ("iso-8859-8-i", "iso8859-8", "שלום"),
    ("ks_c_5601-1987", "cp949", "똠방각하"),
    ("euc-kr", "cp949", "똠방각하"),
    ("shift_jis", "cp932", "注文①㈱髙橋"),
    ("x-sjis", "cp932", "ご注文"),
    ("big5", "cp950", "訂單 5 €"),
    ("x-mac-roman", "mac-roman", "Größe"),
    ("x-cp1250", "cp1250", "Łódź"),
    ("utf-8", "utf-8", "Größe 😀"),
    ("us-ascii", "utf-8", "Größe"),
    ("unknown-8bit", "cp1252", "Größe"),
]


@pytest.mark.parametrize(("label", "codec", "text"), LABELS)
def test_a_label_means_what_it_means_to_a_mail_program(label, codec, text):
    assert labelled(label, text.encode(codec)) == (text, text)


@pytest.mark.parametrize(
    ("label", "data", "text"),
    [
        ("gbk", b"5 \x80", "5 €"),
        ("euc-jp", b"\xad\xa1\xc3\xed\xca\xb8", "①注文"),
        ("iso-2022-jp", b"\x1b$B-!CmJ8\x1b(I1\x1b(B", "①注文ｱ"),
        ("windows-1252", b"\x81\x80", "\x81€"),
        ("utf-8", b"Gr\xf6\xdfe", "Größe"),  # mislabelled whole
        ("utf-8", b"cut \xc3", "cut \ufffd"),
        ("euc-kr", b"\xc9\xb0" + "주문".encode("cp949"), "\ufffd주문"),  # an unassigned pair
        ("iso-8859-1", "\ufeffGröße".encode(), "Größe"),
        ("punycode", b"abc-def", "abc-def"),
    ],
)
def test_bytes_that_pythons_codec_refuses_are_read_too(label, data, text):
    assert labelled(label, data) == (text, text)


@pytest.mark.parametrize(("label", "codec", "text"), [*LABELS[:-1], ("iso-2022-jp", "iso2022_jp", "ご注文")])
def test_one_bad_byte_costs_one_character(label, codec, text):
    for place in range(1, len(text)):
        before, after = text[:place], text[place:]
        for got in labelled(label, before.encode(codec) + b"\xff" + after.encode(codec)):
            assert (got[:place], got[place + 1 :]) == (before, after)


@pytest.mark.parametrize(
    ("written", "subject"),
    [
        (f"{word('utf-8', b'5 ' + '€'.encode()[:1])}\r\n {word('UTF-8', '€'.encode()[1:])}", "5 €"),
        (f"Re: {word('utf-8', 'ä'.encode())} {word('koi8-r', 'я'.encode('koi8-r'))} end", "Re: äя end"),
        ("[shop]=?utf-8*de?q?Gr=C3=B6=C3=9Fe_und Preis?=!", "[shop]Größe und Preis!"),
        ("=?utf-8?B?w6Q?=", "ä"),
        ("Is 1=?2 or ?= so", "Is 1=?2 or ?= so"),
        ("x" * 20_000, "x" * 20_000),
    ],
    ids=["cut", "charsets", "glued", "unpadded", "plain", "long"],
)
def test_encoded_words_are_read_however_they_were_cut(written, subject):
    assert read_mail(f"Subject: {written}\r\n\r\n".encode())["subject"] == subject


def test_what_has_no_label_of_its_own_takes_the_nearest():
    russian = "Subject: Заказ\r\nContent-Type: text/plain; charset=windows-1251\r\n\r\n".encode("cp1251")
    assert read_mail(russian)["subject"] == "Заказ"
    page = "Content-Type: text/html\r\n\r\n<meta charset='koi8-r'>Заказ".encode("koi8-r")
    assert read_mail(page)["html"].endswith("Заказ")


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("Byron, Ada <ada@example.com>", "ada@example.com"),
        ("Byron, Ada <ada@example.com>, Babbage, C. <c@example.com>, k@example.com", "ada@ c@ k@"),
        ("Ada Byron <ada@example.com>, PhD", "ada@"),
        ("boss@example.com <ada@example.com>", "ada@"),
        ('"<boss@example.com>, \\"x" <ada@example.com>', "ada@"),
        ("=?utf-8?Q?boss@example.com,_?= <ada@example.com>", "ada@"),
        (word("utf-8", b"Ada <ada@example.com>"), "ada@"),
        ("ada@example.com (Byron, <Ada> (Countess)); c@example.com", "ada@ c@"),
        ('[Shop] Re: "Ada :( <ada@example.com>', "ada@"),
        ("Team: ada@example.com, c@example.com;, undisclosed-recipients:;", "ada@ c@"),
        ("undisclosed-recipients:;", ""),
        ("root (Cron Daemon)", "root"),
    ],
)
def test_a_name_is_never_taken_for_an_address(written, expected):
    addresses = [one + "example.com" * one.endswith("@") for one in expected.split()]
    got = read_mail(f"From: {written}\r\nTo: {written}\r\n\r\n".encode())
    assert (got["sender"], got["to"]) == (next(iter(addresses), ""), addresses)


def test_a_long_list_of_recipients_is_whole():
    addresses = [f"customer{n}@example.com" for n in range(3000)]
    assert read_mail(b"To: " + ",\r\n ".join(addresses).encode())["to"] == addresses


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("filename*=windows-874''%CA%C7.pdf", "สว.pdf"),
        ("filename*1*=%B6.pdf; filename*0*=utf-8'de'Gr%C3; filename=Gro.pdf", "Grö.pdf"),
        (f'filename="{word("gb2312", "訂單".encode("gbk"))}.pdf"', "訂單.pdf"),
        ('FileName = "a; \\"b\\".pdf"; size=3', 'a; "b".pdf'),
        ("filename=two words.pdf", "two words.pdf"),
    ],
)
def test_an_attachments_name_is_decoded(written, name):
    assert (
        read_mail(f"Content-Disposition: attachment; {written}\r\n\r\nx".encode())["attachments"][0]["filename"] == name
    )


@pytest.mark.parametrize(
    ("head", "body", "text"),
    [
        ("Content-Transfer-Encoding: Base64 ", "SGk=\r\nIHRoZXJl", "Hi there"),
        ("Content-Transfer-Encoding: base64", "SGk=\r\n-- \r\nTo unsubscribe, write to us", "Hi"),
        ("Content-Transfer-Encoding: base64", "SGVsbG8hI", "Hello!"),
        ("Content-Transfer-Encoding: quoted-printable", "Gr=C3= \r\n=B6=C3=9Fe 1=1", "Größe 1=1"),
        ("Content-Transfer-Encoding: x-uuencode", 'begin 644 a\r\n"2&D \r\n`\r\nend\r\n', "Hi"),
        ("Content-Type: text/plain; format=flowed", "A \r\nb\r\n> c \r\n> d\r\n-- \r\nAda", "A b\n> c d\n-- \nAda"),
        ("Content-Type: text/plain; Format=Flowed; DelSp=Yes", "注 \r\n文\r\n", "注文\n"),
        ("Content-Type: multipart/mixed; boundary=a", "--a\n\none\n--ab\n--a \n\ntwo", "one\n--ab\ntwo"),
    ],
)
def test_a_text_is_unwrapped_as_a_mail_program_does_it(head, body, text):
    assert read_mail(f"{head}\r\n\r\n{body}".encode())["text"] == text


words = st.lists(st.text(st.characters(categories=["L", "N"]), min_size=1), min_size=1, max_size=9).map(" ".join)


@seeded
@given(words, st.lists(words), st.lists(st.tuples(words, st.binary()), max_size=3), st.sampled_from([b"\n", b"\r\n"]))
def test_what_the_standard_library_writes_is_read_back(subject, lines, files, line_end):
    message = EmailMessage(SMTP.clone(linesep=line_end.decode(), max_line_length=998))
    message["Subject"] = subject
    message.set_content(text := "\n".join(lines) + "\n", cte="quoted-printable")
    for name, data in files:
        message.add_attachment(data, maintype="application", subtype="pdf", filename=name)
    got = read_mail(bytes(message))
    assert (got["subject"], got["text"]) == (subject, text)
    assert [(one["filename"], one["data"]) for one in got["attachments"]] == files


@pytest.mark.parametrize(
    ("raw", "limit"),
    [
        (b"".join(b"Content-Type: multipart/mixed; boundary=%d\n\n--%d\n" % (n, n) for n in range(2000)), "30 levels"),
        (b"Content-Type: multipart/mixed; boundary=x\n\n" + b"--x\n\n" * 1_000_000, "5,000 parts"),
        (b"Content-Type: multipart/mixed; boundary=" + b"x" * 257, "256 characters"),
        (b"A: b\n" * 1_000_000, "512 KiB"),
        (b"Content-Type: multipart/mixed; boundary=x\n\n" + (b"--x\nA: " + b"b" * 9999 + b"\n\n") * 99, "512 KiB"),
    ],
    ids=["nesting", "parts", "boundary", "headers", "headers of parts"],
)
def test_a_mail_past_a_limit_is_refused_by_its_name(raw, limit):
    with pytest.raises(TooLarge, match=limit):
        read_mail(raw)
