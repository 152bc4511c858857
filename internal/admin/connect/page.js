// The address may hold a code or a token, so remove both from the address bar and the history at once.
const fragment = location.hash.slice(1);
history.replaceState(null, "", location.pathname);

// In the implicit flow the token is in the fragment, which browsers do not send. This form posts it.
const form = document.getElementById("hand-over");
if (form) {
  form.elements.fragment.value = fragment;
  form.submit();
}
