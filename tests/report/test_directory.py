"""Staff directories as Entra ID, Google Workspace, HR systems and spreadsheets save them."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tmmsb_spark.analysis.directory import DirectoryOptions, read_directory
from tmmsb_spark.errors import InputError
from tmmsb_spark.readers import directory as directories
from tmmsb_spark.storage.key_file import read_key

PEOPLE = ["ana@example.com", "jose@example.com", "cho@example.com"]
EXPORTS = {
    "plain": "email,name,department\nana@example.com,Ana Reyes,Sales\n"
    "jose@example.com,José Núñez,R&D\n",
    "entra": "userPrincipalName,displayName,surname,mail,givenName,id,jobTitle,department\n"
    "ar@example.onmicrosoft.com,Ana Reyes,Reyes,Ana@Example.com,Ana,1,,Sales\n"
    "jose@example.com,José Núñez,Núñez,,José,2,,R&D\n",
    "entra template": "version:v1.0\nName [displayName] Required,User name [userPrincipalName] "
    "Required,Department [department]\nAna Reyes,ana@example.com,Sales\n"
    "José Núñez,jose@example.com,R&D\n",
    "microsoft 365": "Display name,Department,Proxy addresses,User principal name\n"
    "Ana Reyes,Sales,SMTP:a.reyes@example.com+smtp:ana@example.com,ar@example.com\n"
    "José Núñez,R&D,SMTP:jose@example.com,jn@example.com\n",
    "powershell": '#TYPE Selected.Microsoft.ActiveDirectory.Management.ADUser\n"Name","mail",'
    '"Department"\n"Ana Reyes","ana@example.com","Sales"\n"José Núñez","jose@example.com","R&D"\n',
    "google": "First Name [Required],Last Name [Required],Email Address [Required],Password "
    "[Required],Org Unit Path [Required],Recovery Email,Manager Email,Department\n"
    "Ana,Reyes,ana@example.com,****,/Sales,,cho@example.com,\n"
    "José,Núñez,jose@example.com,****,/R&D,cho@example.com,cho@example.com,\n",
    "hr": "Staff list;;;\nAs of 1 March;;;\n;;;\nEmployee ID;Full Name;Work Email;Department Name\n"
    "7;Ana  Reyes; ana@example.com ;Sales\n;;;\n8;José Núñez;Jose <jose@example.com>;R&D\n",
    "german": "Vorname\tNachname\tE-Mail-Adresse\tAbteilung\nAna\tReyes\tana@example.com\tSales\n"
    "José\tNúñez\tjose@example.com\tR&D\n",
    "sections": "Personal Email,Job Information: Department (Code),Pay: Group,Name (Manager),"
    "Job Information: Department (Label),Contact > Work Email,Employee Name\n"
    "cho@example.com,D1,A,Cho Park,Sales,ana@example.com,Ana Reyes\n"
    ",D2,B,Cho Park,R&D,jose@example.com,José Núñez\n",
    "codes": "EMAIL_ADDR,NAME,VORNAME,DEPARTMENT,DEPT_DESCR\nana@example.com,Reyes,Ana,4100,Sales\n"
    "jose@example.com,Núñez,José,4200,R&D\n",
    "address in a title": "Run by,cho@example.com\nEmail,Yes\nmail,name,department\n"
    "ana@example.com,Ana Reyes,Sales\njose@example.com,José Núñez,R&D\n",
    "former rows": "mail,name,department,enabled,End Date\nana@example.com,Ana,Legal,False,\n"
    "ana@example.com,Ana Reyes,Sales,True,\njose@example.com,J,Legal,True,3/1/2020\n"
    "jose@example.com,J,,True,\njose@example.com,José Núñez,R&D,True,9999-12-31\n",
    "json lines": '{"id": 1, "profile": {"email": "ana@example.com", "displayName": "Ana Reyes", '
    '"department": "Sales"}}\n{"id": 2, "profile": {"email": "jose@example.com", '
    '"displayName": "José Núñez", "department": "R&D"}}\n',
    "json envelope": '{"fields": [{"id": "workEmail", "name": "Work Email"}], "employees": ['
    '{"workEmail": "ana@example.com", "displayName": "Ana Reyes", "department": "Sales"},'
    '{"workEmail": "jose@example.com", "displayName": "José Núñez", "department": "R&D"}]}',
    "unknown heading": "Sähköposti,Name,Dept\nana@example.com,Ana Reyes,Sales\n"
    "jose@example.com,José Núñez,R&D\n",
}


@pytest.fixture(scope="module")
def read(make_model, tmp_path_factory):
    model = make_model(people=3, k=1, messages=30, names=PEOPLE)
    file = tmp_path_factory.mktemp("staff") / "staff.csv"

    def read(content, **options):
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_directory(model, DirectoryOptions(file, **options))

    return read


@pytest.mark.parametrize("export", EXPORTS)
def test_every_export_gives_the_same_directory_however_it_is_saved(read, export):
    for encoding in "utf-8", "utf-8-sig", "utf-16", "cp1252":
        directory = read(EXPORTS[export].replace("\n", "\r\n").encode(encoding))
        assert directory.names == ["Ana Reyes", "José Núñez", ""]
        assert directory.departments == ["Sales", "R&D", ""]
        assert directory.matched.tolist() == [True, True, False]


SIX = {
    "Ana Lopez": "Sales",
    "Ben Cole": "Finance",
    "Cho Park": "Legal",
    "Dev Rao": "Engineering",
    "Eli Stone": "Engineering",
    "Fay Wong": "Legal",
}


@pytest.fixture(scope="module")
def six(make_model):
    addresses = [f"{name[:3].lower()}@example.com" for name in SIX] + ["b.cole@example.com"]
    return make_model(people=7, k=1, messages=70, names=addresses)


@pytest.mark.parametrize(
    "file", sorted((Path(__file__).parent / "directories").iterdir()), ids=lambda file: file.name
)
def test_each_vendor_gives_its_six_people(six, file):
    directory = read_directory(six, DirectoryOptions(file))
    assert list(zip(directory.names, directory.departments, strict=True))[:6] == list(SIX.items())
    assert directory.names[6] == ("Ben Cole" if file.name.startswith("gam") else "")
    assert not directory.without_mail and "several" not in directory.notes[-1]


def managers_of(directory):
    managers = directory.managers
    return [managers.values[at] if at >= 0 else None for at in managers.of_person]


@pytest.mark.parametrize(
    ("heading", "ana", "outsider", "shown"),
    [
        ("Email (Manager)", "Ana@example.com", "x@example.com", "x@example.com"),
        ("Supervisor ID", "7.0", "99", "Manager 99"),
        ("Reports To", "Reyes, Ana", "Max Roy", "Max Roy"),
        ("Worker's Manager", "Ana Reyes (7)", "Max Roy (99)", "Max Roy"),
        ("manager", "CN=ar,OU=Staff,DC=x", "CN=Roy\\, Max,OU=Staff,DC=x", "Roy, Max"),
        ("Manager", "example.com/Staff/Ana Reyes", "example.com/Max Roy", "Max Roy"),
    ],
)
def test_a_manager_is_named_however_the_export_writes_them(read, heading, ana, outsider, shown):
    staff = {
        "Employee ID": [7, 8, 9],
        "mail": PEOPLE,
        "name": ["Ana Reyes", "José Núñez", "Cho Park"],
        "DistinguishedName": [f"CN={name},OU=Staff,DC=x" for name in ("ar", "jn", "cp")],
        "Manager Level": ["1", "2", "2"],
        heading: [ana, ana, outsider],
    }
    directory = read(pd.DataFrame(staff).to_csv(index=False))
    assert managers_of(directory) == [None, "Ana Reyes", shown]
    assert f"Managers are from “{heading}”." in directory.notes


def test_managers_without_names_namesakes_and_none(read):
    assert read("mail,Is Manager,Manager\nana@example.com,yes,no\n").managers is None
    relations = [{"type": "assistant", "value": PEOPLE[2]}, {"type": "manager", "value": PEOPLE[0]}]
    users = [{"primaryEmail": PEOPLE[0]}, {"primaryEmail": PEOPLE[1], "relations": relations}]
    assert managers_of(read(json.dumps({"users": users}))) == [None, PEOPLE[0], None]
    rows = "a@x,Li Wei,\nb@x,Li Wei,\nana@example.com,A,a@x\njose@example.com,J,b@x\n"
    assert managers_of(read("mail,name,manager\n" + rows)) == ["Li Wei (a@x)", "Li Wei (b@x)", None]


def test_no_manager_shows_an_address_or_an_id_under_a_key(make_model, tmp_path):
    (tmp_path / "key").write_text("0123456789abcdef")
    key = read_key(tmp_path / "key")
    model = make_model(people=3, k=1, messages=30, names=[key.person(name) for name in PEOPLE])
    staff = pd.DataFrame({"mail": PEOPLE, "manager": ["x@example.com", PEOPLE[0], "mroy"]})
    directory = read_directory(model, DirectoryOptions(staff, pseudonym_key=tmp_path / "key"))
    assert managers_of(directory) == [key.person(name) for name in staff["manager"]]


def test_a_dataframe_parquet_and_sheets_are_directories(read, six):
    staff = pd.DataFrame({"mail": PEOPLE, "name": ["Ana", None, "Cho"], "dept": [7, None, 7]})
    expected = ["Ana", "", "Cho"], ["Dept. 7", "", "Dept. 7"]
    workbook = io.BytesIO()
    with pd.ExcelWriter(workbook) as writer:
        pd.DataFrame({"User": ["cho@example.com"]}).to_excel(writer, sheet_name="About")
        staff[:2].to_excel(writer, sheet_name="Leeds", index=False)
        staff[2:].to_excel(writer, sheet_name="York", index=False, startrow=30)
    for content in staff.to_parquet(), workbook.getvalue():
        assert (read(content).names, read(content).departments) == expected
    directory = read_directory(six, DirectoryOptions(staff.convert_dtypes().set_index("mail")))
    assert (directory.names[:3], directory.departments[:3]) == expected
    with pytest.raises(InputError, match="Give a file or a pandas DataFrame"):
        read_directory(six, DirectoryOptions(staff.to_dict()))


def test_names_may_look_like_codes_but_ids_are_no_names(read):
    assert read("email,name\nana@example.com,areyes2\n").names[0] == "areyes2"
    assert read("email,name,Worker\nana@example.com,areyes2,Ana Reyes\n").names[0] == "Ana Reyes"
    assert read("email,Employee #\nana@example.com,E101\n").names[0] == ""


def test_private_columns_are_never_traits(read):
    header = "mail,Pay Group,Benefits: Location,Pension: Group,Length of Service,Manager Title"
    directory = read(f"{header}\nana@example.com,a,b,c,d,e\n")
    assert directory.department is None and not directory.traits


def test_a_code_page_can_be_named_and_a_workbook_is_read(read):
    content = "email,name\nana@example.com,Анна\n".encode("cp1251")
    assert read(content, encoding="cp1251").names[0] == "Анна"
    with pytest.raises(InputError, match="'klingon' is unknown"):
        read(content, encoding="klingon")
    workbook = io.BytesIO()
    pd.read_csv(io.StringIO(EXPORTS["entra"])).to_excel(workbook, index=False)
    assert read(workbook.getvalue()).names == ["Ana Reyes", "José Núñez", ""]


def test_repeated_people_and_strangers_are_accounted_for(read):
    rows = "ana@example.com,Sales,1\nana@example.com,Legal,3\nx@example.com,Legal,1\n"
    rows += "jose@example.com,legal. ,1\ncho@example.com,Legal,1\nTotal: 5,,\n"
    weighted, unweighted = read(f"person,label,weight\n{rows}"), read(f"email,dept,x\n{rows}")
    assert weighted.departments == ["Legal"] * 3
    assert "with the largest weight: 1." in weighted.notes[-1]
    assert unweighted.departments[0] == "Sales" and "listed first: 1." in unweighted.notes[-1]
    assert weighted.without_mail == ["x@example.com"]


def test_columns_can_be_named_and_aliases_are_followed(read, tmp_path):
    (tmp_path / "aliases.csv").write_text("a.reyes@example.com,ana@example.com\n")
    content = "Wer,Chef,Post,Bereich,department\nAna,cho@example.com,a.reyes@example.com,Nord,x\n"
    columns = {"address_col": "post", "name_col": "Wer", "department_col": "Bereich"}
    directory = read(content, aliases=tmp_path / "aliases.csv", **columns)
    assert directory.names == ["Ana", "", ""] and directory.departments == ["Nord", "", ""]


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("", {}, "no header"),
        ("ana@example.com,Sales\njose@example.com,Legal\n", {}, "no header"),
        ("email,name\n", {}, "lists nobody"),
        ("email,name\nana@example.com,Reyes, Ana\n", {}, "line 2: found 3 fields"),
        ("email,name\nx@example.org,X\n", {}, "none of its 1 rows"),
        ("Post,Chef\nana@example.com,cho@example.com\n", {}, "--address-col"),
        ("email,name\nana@example.com,A\n", {"department_col": "unit"}, "no column 'unit'"),
    ],
)
def test_a_fault_names_the_file_and_the_cause(read, content, options, words):
    with pytest.raises(InputError, match=rf"staff\.csv.*{words}"):
        read(content, **options)


def test_too_many_rows_are_refused(read, monkeypatch):
    monkeypatch.setattr(directories, "MOST_ROWS", 1)
    with pytest.raises(InputError, match="over 1 rows"):
        read(EXPORTS["plain"])


PIECES = [*PEOPLE, *'email name department weight , ; " 1.0 é @ <'.split(), "\n", "\t", " "]  # noqa: SIM905


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=25))
def test_any_text_gives_a_directory_or_a_clear_error(read, pieces):
    for start in "", "email,department\nana@example.com,":
        try:
            assert read(start + "".join(pieces)).matched.any()
        except InputError as error:
            assert "staff.csv" in str(error)
