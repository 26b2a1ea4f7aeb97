//! Texts in the shapes that Rust libraries print, and whether two of them are one issue. The pairs
//! are model-labelled. A text after `%` is logged as `error = %e`, and one after `?` as `error = ?e`.

use crate::texts::events;

const SAME: &[[&str; 2]] = &[
    // Numbers, ids and lists.
    [
        "index out of bounds: the len is 3 but the index is 7",
        "index out of bounds: the len is 120 but the index is 404",
    ],
    ["gave up after 1 attempt", "gave up after 12 attempts"],
    ["balance of -12.50 is below $5", "balance of 3 is below $1,200.00"],
    ["import returned 200 rows", "import returned 314 rows"],
    ["%parse error: 17 bytes are left over", "%parse error: 4 bytes are left over"],
    ["zip code 90210 is not served", "zip code 10115 is not served"],
    ["no customer cus_NffrFeUfNV2Hib", "no customer cus_QpLwXnRtYbKdMs"],
    ["object 507f1f77bcf86cd799439011 is gone", "object 65a1c3e0ffab12cd34ef5678 is gone"],
    ["link V1StGXR8_Z5jdHi6B-myT has expired", "link xKfPqWzRbNtLmVcYhGdSj has expired"],
    ["pod api-7d9f8b6c5-x2k4q was evicted", "pod api-5c6b7f9d8-mwzrt was evicted"],
    ["node3 left the cluster", "node12 left the cluster"],
    ["sync failed for tenant=acme", "sync failed for tenant=globex"],
    ["no account for sam+news@example.org", "no account for o.k@mail.example.net"],
    ["shards 1, 4 and 9 are behind", "shards 2 are behind"],
    ["unknown tags [\"red\", \"sale\"]", "unknown tags [\"new\"]"],
    ["missing members [alice, bob]", "missing members [carol]"],
    [
        "?Rejected { lines: [Line { id: 1 }, Line { id: 2 }] }",
        "?Rejected { lines: [Line { id: 9 }] }",
    ],
    ["bad pointer 0xffffabcd", "bad pointer 0x10"],
    ["?Corrupt { offset: 4096, crc: 0xcafebabe }", "?Corrupt { offset: 12, crc: 0x1badf00d }"],
    // Sizes, durations and dates.
    ["%frame of 512 bytes is too large", "%frame of 3.5 MB is too large"],
    ["lease ran out 3 minutes ago", "lease ran out 1 hour ago"],
    ["?Timeout { after: 1.5s }", "?Timeout { after: 250µs }"],
    ["disk is 91% full", "disk is 100.0% full"],
    ["certificate ran out on 5 Jan 2026", "certificate ran out on 28 August 2025"],
    ["no run since Tue Mar  3 04:05:06 UTC 2026", "no run since Sun Nov 22 23:59:59 UTC 2026"],
    ["closed on 03/14/2026 at 9:30 AM", "closed on 12/01/2025 at 11:05 PM"],
    ["%stale since 2026-01-02 03:04:05.678 +00:00", "%stale since 2025-12-31 23:00:00 -05:00"],
    // Addresses, URLs and paths.
    ["no route to fe80::1ff:fe23:4567:890a", "no route to 10.0.0.7"],
    ["cannot bind [::1]:8080", "cannot bind localhost:3000"],
    ["lost cache-a.internal:6379", "lost cache-b.internal:6380"],
    ["device aa:bb:cc:dd:ee:ff went away", "device 00:1a:2b:3c:4d:5e went away"],
    [
        "%HTTP status server error (502 Bad Gateway) for url (https://api.example.com/a?q=shoes)",
        "%HTTP status server error (502 Bad Gateway) for url (https://api.example.com/users/ada)",
    ],
    ["cannot get s3://media/cats/tom.jpg", "cannot get s3://media/dogs/rex.png"],
    ["GET /search?q=lamp&sort=price failed", "GET /search?q=desk failed"],
    ["cannot read ./data/in/list.csv", "cannot read ../old/names"],
    ["cannot convert summary.docx", "cannot convert photo.heic"],
    ["cannot scan /srv/My Photos/summer trip.jpg: too large", "cannot scan /srv/a.jpg: too large"],
    [r"cannot open \\files\team\plan.xlsx", r"cannot open C:\Program Files\Shop\shop.ini"],
    // Quoted data and payloads.
    [
        "%unknown variant `purple`, expected `red` or `green`",
        "%unknown variant `dark blue`, expected `red` or `green`",
    ],
    [
        "%invalid input syntax for type uuid: \"not an id\"",
        "%invalid input syntax for type uuid: \"abc\"",
    ],
    ["can't find the city 'New York'", "can't find the city 'L'Aquila'"],
    ["?UserNotFound(\"Ada Lovelace\")", "?UserNotFound(\"bob\")"],
    ["?BadTitle { title: \"A tale\", max: 5 }", "?BadTitle { title: \"Other words\", max: 9 }"],
    [
        "%Duplicate entry 'ada' for key 'users.name'",
        "%Duplicate entry 'bob b' for key 'users.name'",
    ],
    ["%Key (slug)=(red-hat) already exists.", "%Key (slug)=(blue) already exists."],
    ["商品「赤いやかん」が見つかりません", "商品「机」が見つかりません"],
    ["bad event {\"kind\":\"sale\",\"n\":1}", "bad event {\"user\":{\"name\":\"ada\"}}"],
    [
        "%gateway sent a page:\n<html><body>Down</body></html>",
        "%gateway sent a page:\n<!doctype html>\n<p>Later</p>",
    ],
    [
        "cannot parse this message:\nhello, it is not working",
        "cannot parse this message:\nthanks a lot",
    ],
    [
        "assertion `left == right` failed\n  left: Draft\n right: Paid",
        "assertion `left == right` failed\n  left: Void\n right: Sent",
    ],
    ["query was slow\nSELECT a FROM b", "query was slow\nUPDATE c SET d = 1"],
    ["job: no disk\n\nLocation:\n    src/a.rs:1:1", "job: no disk\n\nLocation:\n    src/b.rs:9:9"],
    // Colours, languages and secrets.
    ["\x1b[38;5;196mfatal\x1b[m: no remote", "fatal: no remote"],
    [
        "%tcp connect error: Connection refused (os error 111)",
        "%tcp connect error: Connexion refusée (os error 111)",
    ],
    ["%アクセスが拒否されました。 (os error 5)", "%Отказано в доступе. (os error 5)"],
    [
        "on an `Err` value: Os { code: 13, kind: PermissionDenied, message: \"Permission denied\" }",
        "on an `Err` value: Os { code: 13, kind: PermissionDenied, message: \"Keine Berechtigung\" }",
    ],
    ["주문 15번을 찾을 수 없습니다", "주문 2048번을 찾을 수 없습니다"],
    ["库存不足，还差3件", "库存不足，还差120件"],
    ["refused password=swordfish", "refused password=tuna"],
    // Harder cases of all of these.
    ["commit a1b2c3d is not on main", "commit fedcbab is not on main"],
    ["etag W/\"abc-1\" is stale", "etag W/\"zz\" is stale"],
    ["expired on Dec 3rd, 2025 at 10:00", "expired on Feb 21st, 2026 at 08:15"],
    ["shop is closed on Sunday", "shop is closed on Monday"],
    ["subnet 10.0.0.0/8 is blocked", "subnet 2001:db8::/32 is blocked"],
    [
        "?reqwest::Error { kind: Decode, url: Url { scheme: \"https\", host: Some(Domain(\"a.example.com\")), path: \"/x/one\", query: Some(\"a=b\"), fragment: None } }",
        "?reqwest::Error { kind: Decode, url: Url { scheme: \"https\", host: Some(Domain(\"a.example.com\")), path: \"/y\", query: None, fragment: None } }",
    ],
    ["no such code \"SPRING\"", "no such code \"WINTER\""],
    ["%template failed:\nDear Ann,\nyour order is late", "%template failed:\nHello Bo"],
    [
        "%unexpected reply from the gateway\nService is busy, try later",
        "%unexpected reply from the gateway\nOK",
    ],
    ["rejected config:\nname: a\nmode: invalid", "rejected config:\nport: 1"],
    ["%accès refusé (os error 5)", "%Access is denied. (os error 5)"],
    ["ids {1, 5, 9} are unknown", "ids {4} are unknown"],
    ["ファイル/tmp/a.txtが開けません", "ファイル/var/b.logが開けません"],
];

const DIFFERENT: &[[&str; 2]] = &[
    // Plain texts and chains.
    ["cannot read/write the index", "cannot reach the index"],
    ["[billing] stopped", "[search] stopped"],
    ["%I/O error: broken pipe", "%I/O error: unexpected end of file"],
    ["cannot map the index (os error 12)", "cannot grow the heap (os error 12)"],
    [
        "%cannot open /a/b.db: Permission denied (os error 13)",
        "%cannot sync /a/b.db: Permission denied (os error 13)",
    ],
    ["cannot reach https://pay.example.com/v1", "cannot reach https://mail.example.com/v1"],
    [
        "job: cannot save\n\nCaused by:\n    quota reached",
        "job: cannot save\n\nCaused by:\n    journal sealed",
    ],
    [
        "?sync\n\nCaused by:\n    0: fetch\n    1: dns",
        "?sync\n\nCaused by:\n    0: fetch\n    1: tls",
    ],
    ["%git exited:\nfatal: repository not found", "%git exited:\nfatal: could not read the index"],
    [
        "%TOML parse error at line 1, column 5\n  |\n1 | a = \n  |     ^\ninvalid string",
        "%TOML parse error at line 1, column 5\n  |\n1 | a = \n  |     ^\nexpected newline",
    ],
    // Types, variants and their messages.
    ["?Database(PoolTimedOut)", "?Database(RowNotFound)"],
    ["?Io(Kind(UnexpectedEof))", "?Io(Kind(WouldBlock))"],
    ["?Config(\"port out of range\")", "?Config(\"empty host\")"],
    ["?hyper::Error(IncompleteMessage)", "?hyper::Error(ChannelClosed)"],
    [
        "?Error(\"trailing comma\", line: 1, column: 9)",
        "?Error(\"trailing characters\", line: 1, column: 9)",
    ],
    [
        "?Status { code: Internal, message: \"ledger offline\", source: None }",
        "?Status { code: Internal, message: \"rates stale\", source: None }",
    ],
    ["?Encode { len: 3 }", "?Decode { len: 3 }"],
    ["failed: Upstream {\n    kind: Dns,\n}", "failed: Upstream {\n    kind: Tls,\n}"],
    [
        "called `Result::unwrap()` on an `Err` value: \"queue sealed\"",
        "called `Result::unwrap()` on an `Err` value: \"bad header\"",
    ],
    ["api said {\"error\":\"invalid_grant\"}", "api said {\"error\":\"slow_down\"}"],
    // Statuses and error numbers.
    ["upstream returned 502", "upstream returned 504"],
    ["call failed with 401", "call failed with 403"],
    ["%unexpected answer HTTP/1.1 500", "%unexpected answer HTTP/1.1 503"],
    ["?Api { status_code: 409 }", "?Api { status_code: 422 }"],
    ["?Http(StatusCode(400))", "?Http(StatusCode(404))"],
    ["?Status(400)", "?Status(404)"],
    ["got a 500 response", "got a 429 response"],
    ["request failed status=500", "request failed status=404"],
    ["%ioctl failed: errno=22", "%ioctl failed: errno=25"],
    [
        "%error returned from database: (code: 787) constraint",
        "%error returned from database: (code: 2067) constraint",
    ],
    ["?DbError { code: SqlState(E42P01) }", "?DbError { code: SqlState(E42703) }"],
    [
        "?PgDatabaseError { severity: Error, code: \"40P01\" }",
        "?PgDatabaseError { severity: Error, code: \"55P03\" }",
    ],
    ["%ERROR 1213 (40001)", "%ERROR 1205 (40001)"],
    ["%ORA-00942 in the report", "%ORA-01017 in the report"],
    ["%call failed, HRESULT 0x80070005", "%call failed, HRESULT 0x80004005"],
    ["child ended with exit status: 1", "child ended with exit status: 137"],
    ["%rpc error code -32601", "%rpc error code -32700"],
    ["%rpc failed: grpc-status: 4", "%rpc failed: grpc-status: 16"],
    ["?Headers({\"grpc-status\": \"8\"})", "?Headers({\"grpc-status\": \"13\"})"],
    ["%code: 'The service is currently unavailable'", "%code: 'Internal error'"],
    // Names.
    [
        "%insert on table \"items\" violates foreign key constraint \"fk_items_order\"",
        "%insert on table \"items\" violates foreign key constraint \"fk_items_sku\"",
    ],
    ["%Unknown column 'colour' in 'field list'", "%Unknown column 'size' in 'field list'"],
    ["%Table 'shop.carts' doesn't exist", "%Table 'shop.users' doesn't exist"],
    ["%Duplicate entry 'a' for key 'users.name'", "%Duplicate entry 'a' for key 'users.email'"],
    ["%UNIQUE constraint failed: users.email", "%UNIQUE constraint failed: users.phone"],
    ["?ColumnNotFound(\"total\")", "?ColumnNotFound(\"vat\")"],
    ["`DATABASE_URL` is not set", "`REDIS_URL` is not set"],
    ["%null value in column \"line1\"", "%null value in column \"line2\""],
    ["does not fit an i32", "does not fit a u64"],
    ["expected i32", "expected i64"],
    ["text is not UTF-8", "text is not UTF-16"],
    ["no ipv4 address", "no ipv6 address"],
    ["h2 stream broke", "h3 stream broke"],
    ["cannot verify with RS256", "cannot verify with ES256"],
    ["lz4 frame is damaged", "bzip2 frame is damaged"],
    ["cannot load the ed25519 key", "cannot load the p256 key"],
    ["peer needs TLS 1.2", "peer needs TLS 1.3"],
    ["cannot decode application/json", "cannot decode application/xml"],
    ["重试3次后连接失败", "重试3次后写入失败"],
    ["2번 작업이 취소되었습니다", "2번 작업이 실패했습니다"],
    ["请求失败，状态码404", "请求失败，状态码500"],
    // Harder cases of all of these.
    ["server responded with a 500", "server responded with a 502"],
    ["upload failed (503)", "upload failed (413)"],
    ["status was 500", "status was 404"],
    [
        "%error returned from database: 1205 (HY000): try again",
        "%error returned from database: 1213 (40001): try again",
    ],
    ["process exited with 2", "process exited with 127"],
    ["%violates check constraint \"price_gt_0\"", "%violates check constraint \"qty_gt_0\""],
    ["%Invalid column name 'Total'.", "%Invalid column name 'Vat'."],
    ["%Invalid object name 'dbo.Orders'.", "%Invalid object name 'dbo.Users'."],
    ["%database \"shop\" does not exist", "%database \"audit\" does not exist"],
    [
        "%permission denied for table \"public\".\"a\"",
        "%permission denied for table \"public\".\"b\"",
    ],
    ["%violates constraint \"orders_ibfk_1\"", "%violates constraint \"orders_ibfk_2\""],
    ["h264 stream ended", "h265 stream ended"],
    ["i18n bundle missing", "l10n bundle missing"],
    ["2fa check failed", "3ds check failed"],
    ["?Other(\"shutdown\")", "?Other(\"backpressure\")"],
    ["?InvalidInput(\"quantity above stock\")", "?InvalidInput(\"date lies ahead\")"],
    ["错误404：页面", "错误500：页面"],
];

/// The pairs that are not grouped as `is_same` says, with their fingerprints.
fn misses(pairs: &[[&str; 2]], is_same: bool) -> Vec<String> {
    let events = events(pairs.as_flattened());
    let prints = events.chunks(2).map(|pair| [&pair[0]["fingerprint"], &pair[1]["fingerprint"]]);
    let missed = pairs.iter().zip(prints).filter(|(_, [a, b])| (a == b) != is_same);
    missed.map(|(pair, [a, b])| format!("{pair:?}\n  {a}\n  {b}")).collect()
}

#[test]
fn what_varies_does_not_split_an_issue() {
    let misses = misses(SAME, true);
    assert!(misses.is_empty(), "{} of {}:\n{}", misses.len(), SAME.len(), misses.join("\n"));
}

#[test]
fn what_names_a_fault_makes_an_issue_of_its_own() {
    let misses = misses(DIFFERENT, false);
    assert!(misses.is_empty(), "{} of {}:\n{}", misses.len(), DIFFERENT.len(), misses.join("\n"));
}

#[test]
fn a_difference_counts_however_late_it_comes() {
    for steps in [10, 50, 300] {
        let [a, b] = ["no rate", "no seat"].map(|end| "while going on: ".repeat(steps) + end);
        assert_eq!(misses(&[[&a, &b]], false), [""; 0]);
    }
}
