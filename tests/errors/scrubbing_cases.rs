//! Texts in the shapes that Rust libraries print, with each secret between `«` and `»`. All else
//! must stay as it is. The cases are model-labelled, and every secret is made up.

use crate::texts::scrubbed;

const WITH_SECRETS: &[&str] = &[
    // Names and values.
    "login with user=ada password=«s3cr3t!» failed",
    "PGPASSWORD=«tulip» RUST_LOG=debug",
    "env: AWS_SECRET_ACCESS_KEY=«wJal/K7MD+EXAMPLE» AWS_REGION=eu-west-1",
    "password=«p@ss,w0rd;x» next=1",
    "smtp_pass=«tulip» port=25",
    "client_secret=«abc»&grant_type=client_credentials",
    "user: ada, password: «swordfish», realm: staff",
    "wrong password: «swordfish»",
    "cannot sign in with api key: «k-93jd02ks1» (staging)",
    "refused token: «9f8a7b6c5d4e» for tenant north",
    "db:\n  passphrase: «correct horse battery»\n  port: 5432",
    "secret = \"«two words»\"\nregion = \"north\"",
    "<user>ada</user><password>«tulip»</password>",
    "{'token': '«abc»', 'page': 2}",
    "{\"pin_code\": «4821», \"ok\": true}",
    "user[password]=«tulip»&user[name]=ada",
    // `Debug` output.
    "Db {\n    password: \"«tulip»\",\n    port: 5432,\n}",
    "Db {\n    token: Some(\n        «Token(\n            \"abc\",\n        )»,\n    ),\n    port: 1,\n}",
    "Tls {\n    private_key: «[\n        48,\n        130,\n    ]»,\n    name: \"edge\",\n}",
    "App { secret: Some(Some(\"«abc»\")), name: \"shop\" }",
    "App { api_key: «Key(\"abc\")», retries: 3 }",
    "App { secret: b\"«abc»\", retries: 3 }",
    "using ApiKey(\"«abcdef123»\") for the call",
    "App { tokens: «[\"a\", \"b\"]», secrets: «{\"db\": \"c\"}», n: 2 }",
    "Form { password_confirmation: \"«a»\", password2: \"«b»\", token_value: \"«c»\", name: \"d\" }",
    "Url { scheme: \"https\", password: Some(\"«a»\"), query: Some(\"key=«abc»&page=2\") }",
    // URLs and connection strings.
    "GET /maps?center=1,2&key=«AbC123» failed",
    "uri=/cb?state=1&code=«4/0AX4XfWh» version=HTTP/1.1",
    "http.target=/files?sig=«a%2Bb%3D»&se=2026-01-01",
    "https://b.example.com/o?X-Goog-Signature=«00ff»&X-Goog-Expires=60",
    "https://b.example.com/o?AWSAccessKeyId=«ABC»&Signature=«x%3D»&Expires=17",
    "https://app.example.com/#access_token=«abc»&token_type=bearer",
    "/login?next=%2Fa%3Ftoken%3D«abc»%26page%3D2&lang=sv",
    "amqps://app:«p@ss»@mq.example.com/vhost",
    "mysql://root:«a/b#c»@db:3306/shop is down",
    "https://«0123abcd»@o1.ingest.example.com/5",
    "jdbc:postgresql://db/shop?user=app&password=«tulip»&ssl=true",
    "Server=db;Uid=app;Pwd=«{a;b}»;Encrypt=yes",
    "Server=db;Password=«two words»;Timeout=5",
    "AccountName=shop;AccountKey=«Zm9v+YmFy/==»;EndpointSuffix=example.net",
    "host=db password='«it\\'s here»' sslmode=require",
    // Headers.
    "Proxy-Authorization: «Basic dTpw»\r\nHost: a",
    "authorization: «Digest username=\"a\", response=\"6629fa\"»\nvia: edge",
    "Authorization: «AWS4-HMAC-SHA256 Credential=AK/2026/s3, SignedHeaders=host, Signature=fe5f»\nHost: a",
    "X-Api-Key: «abcdef»\nAccept: */*",
    "Set-Cookie: «id=a3fWa; Path=/»\nServer: edge",
    r#"Raw("GET / HTTP/1.1\r\ncookie: «a=b; c=d»\r\nhost: a\r\n")"#,
    "{\"x-auth-token\": «[\"abc\"]», \"accept\": [\"*/*\"]}",
    "[(\"Cookie\", \"«a=b»\"), (\"Host\", \"a\")]",
    "[\n    (\n        \"authorization\",\n        \"«Token abc»\",\n    ),\n]",
    "Header { name: \"x-api-key\", value: \"«abc»\" }",
    "sent Bearer «mF_9.B5f-4.1JqM» to the gateway",
    // Escaped JSON, SQL and commands.
    r#""{\"secret\": \"«a\\\"b»\", \"n\": 1}""#,
    r#"{\\\"api_key\\\":\\\"«abc»\\\",\\\"n\\\":\\\"kept\\\"}"#,
    "ALTER USER app WITH ENCRYPTED PASSWORD '«it''s»' NOLOGIN",
    "alter user app identified with caching_sha2_password by '«tulip»'",
    "CREATE USER app IDENTIFIED BY «tulip» DEFAULT TABLESPACE a",
    "UPDATE users SET password = '«tulip»' WHERE id = 7",
    "INSERT INTO users (name, password) VALUES ('ada', '«a»'), ('bob', '«b»')",
    "deploy --api-key=«abc» --region north",
    "restic --password '«two words»' backup",
    "mysql -h db -u app -p«tulip» shop",
    "redis-cli -h cache -a «tulip» ping",
    "curl -u ada:«tulip» https://example.com",
    "args: [\"--client-secret\", \"«abc»\", \"--verbose\"]",
    // Shapes.
    "bad assertion «eyJhbGciOiJub25lIn0.eyJzdWIiOiJ4In0.c2ln».",
    "/verify/«eyJhbGciOiJIUzI1NiJ9.eyJhIjoxfQ.ab-c_d»/done",
    "-----BEGIN EC PRIVATE KEY-----«\nMHcCAQEE\nAwEHoUQD\n»-----END EC PRIVATE KEY----- is unreadable",
    "cut short: -----BEGIN OPENSSH PRIVATE KEY-----«\nb3BlbnNzaC1r»",
    "card «4111-1111-1111-1111» was declined",
    "amex «3782 822463 10005», total 12",
    "pan=«6011111111111117» 12/28",
    "卡号«4111111111111111»无效",
    "push with «ghp_madeUpMadeUpMadeUp00» was refused",
    // Harder cases of all of these.
    "the password is «fake-pw-9x» for admin",
    "Auth(Bearer(\"«fake-tok-d»\"))",
    "https://x.example.com/a;jsessionid=«FAKEM»?b=1",
    "postgres://app:«123/fake»@db/shop",
    "app:«fake-pw-q»@tcp(db:3306)/shop",
    "authorization: «Custom faketoken»\nhost: a",
    "X-Hub-Signature-256: «sha256=fakev00»\nHost: a",
    "SET PASSWORD FOR 'a'@'%' = '«fake-bb»'",
    "PRAGMA key = '«fake-dd»'",
    "COPY t FROM 's3://a' SECRET_ACCESS_KEY '«fakeff»' REGION 'eu'",
    "java -Ddb.password=«fakejj» -jar a.jar",
    "webhook_secret_current=«fakeoo» n=1",
    "password_for_admin=«fakepp» n=1",
];

const WITHOUT_SECRETS: &[&str] = &[
    "could not renew token: timed out",
    "failed to load credentials: profile default has none",
    "cannot decode jwt: InvalidSignature",
    "cannot fetch token: 401 Unauthorized",
    "cannot read secret: /run/secrets/db_url",
    "failed to get token: reqwest::Error { kind: Connect }",
    "failed to store session: Os { code: 28, kind: StorageFull }",
    "cannot parse cookie: base64 decode error",
    "error refreshing token: invalid_grant",
    "session: closed by peer",
    "password: must be at least 8 characters",
    "failed to verify password: mismatch",
    "Authorization: header is missing",
    "unexpected token '}' at line 3",
    "cannot decode column \"token\": unexpected null",
    "missing bearer token in the request",
    "the --password flag is required",
    "login --password-stdin --token-file /run/t",
    "mkdir -p out && docker run -u 1000 app",
    "has_token=true is_auth=false password=None use_password: true",
    "Usage { prompt_tokens: 12, max_tokens: 400, sessions: 3 }",
    "Login { token: None, secret: \"\", password_length: 12 }",
    "token_type=bearer token_ttl=3600 session_count=4",
    "sort_key=name partition_key=eu idempotency_key=a1b2 public_key=abc",
    "/books?author=tolkien&keyword=ring&sort_key=year&code=SE",
    "exit code=137 key=orders error_code=E_LIMIT",
    "SELECT id FROM users WHERE token = $1 AND password = ?",
    "INSERT INTO users (name, password) VALUES ($1, $2)",
    "the user is identified by email",
    "ssh://git@example.com/shop.git and https://example.com:8443/a@b",
    "-----BEGIN CERTIFICATE-----\nMIIB\n-----END CERTIFICATE-----",
    "at 1767225600000123 id 4111111111111112 ratio 0.4111111111111111",
    "trace 4bf92f3577b34da6a3ce929d0e0e4736 and 41111111-1111-1111-a111-111111111111",
    "expected one of `password`, `token`, got [\"secret\", \"name\"]",
    "cannot verify token: kid=abc not in key set",
    "password: needs a digit",
    "oauth token: self-signed certificate in chain",
    "failed to fetch secret: us-east-1 endpoint timed out",
    "secret_name=db-main token_url=https://a.example.com/token key_id=k1",
    "token bucket-limiter-2 is empty",
    "failed to read secret \"db-credentials\" in namespace shop",
    "/search?country_code=SE&code=404&page_token_size=3",
    "unexpected token: Ident(\"foo\") at 3",
];

fn assert_scrubbed(cases: &[&str]) {
    let given: Vec<String> = cases.iter().map(|case| case.replace(['«', '»'], "")).collect();
    let expected = |case: &str| -> String {
        let pieces = case.split(['«', '»']).enumerate();
        pieces.map(|(index, piece)| if index % 2 == 0 { piece } else { "[Filtered]" }).collect()
    };
    let found = scrubbed(&given);
    let misses = cases.iter().zip(&found).filter(|(case, found)| expected(case) != **found);
    let misses: Vec<_> = misses.map(|(case, found)| format!("{case:?}\n{found:?}")).collect();
    assert!(misses.is_empty(), "{} of {}:\n{}", misses.len(), cases.len(), misses.join("\n\n"));
    for (twice, once) in scrubbed(&found).iter().zip(&found) {
        assert_eq!(twice, once, "a second pass changes nothing");
    }
}

#[test]
fn a_secret_is_hidden_and_the_text_around_it_is_kept() {
    assert_scrubbed(WITH_SECRETS);
}

#[test]
fn a_diagnosis_stays_whole() {
    assert_scrubbed(WITHOUT_SECRETS);
}
