from promises import returned


def test_no_attribute_of_a_result_and_no_json_key_disappears():
    promised = returned.promised()
    assert promised
    assert sorted(promised - returned.returned()) == []
