// Calls to /api/v1.

export const prefix = '/api/v1';
export const unreachable = 'The server cannot be reached.';

// refusal makes an Error of the API's problem document, or of whatever a proxy has sent in its place.
export function refusal(status, text) {
  let message = `The server answered with status ${status}.`;
  try {
    const problem = JSON.parse(text);
    const causes = (problem.errors ?? []).map(e => [e.location?.replace(/^\w+\./, ''), e.message].filter(Boolean).join(': '));
    message = causes.join('; ') || problem.detail || message;
  } catch {
    // The status is all that there is to say.
  }
  return Object.assign(new Error(message[0].toUpperCase() + message.slice(1)), {status});
}

export async function request(method, path, body) {
  const headers = body ? {'Content-Type': 'application/json'} : {};
  const response = await fetch(prefix + path, {method, headers, body: body && JSON.stringify(body), cache: 'no-store'}).catch(() => {
    throw new Error(unreachable);
  });
  const text = await response.text();
  if (!response.ok) throw refusal(response.status, text);
  return text ? JSON.parse(text) : null;
}
