// The pages that there are, who sees them, and the menu.
import {h} from './lib/dom.js';
import {start} from './lib/router.js';
import {sees} from './lib/session.js';
import {account} from './pages/account.js';
import {audit} from './pages/audit.js';
import {blacklist} from './pages/blacklist.js';
import {businessUsers} from './pages/business-users.js';
import {campaign} from './pages/campaign.js';
import {campaigns} from './pages/campaigns.js';
import {claim} from './pages/claim.js';
import {claims} from './pages/claims.js';
import {overview} from './pages/overview.js';
import {owners} from './pages/owners.js';
import {partners} from './pages/partners.js';
import {schedules} from './pages/schedules.js';
import {service} from './pages/service.js';
import {services} from './pages/services.js';
import {templates} from './pages/templates.js';
import {apiTokens, provisioningTokens} from './pages/tokens.js';
import {unit} from './pages/unit.js';
import {units} from './pages/units.js';
import {users} from './pages/users.js';

// An entry is a heading, or [name, label, the page of the list, the page of one].
const menu = [
  ['', 'Overview', overview],
  'Rollout',
  ['services', 'Services', services, service],
  ['campaigns', 'Campaigns', campaigns, campaign],
  sees.provider && ['templates', 'Templates', templates],
  'Fleet',
  ['claims', 'Claims', claims, claim],
  sees.oem && ['units', 'Units', units, unit],
  ['business-users', 'Business users', businessUsers],
  sees.oem && ['schedules', 'Schedules', schedules],
  sees.oem && ['blacklist', 'Blacklist', blacklist],
  sees.oem && ['provisioning-tokens', 'Provisioning tokens', provisioningTokens],
  'Access',
  ['owners', 'Owners', owners],
  ['partners', 'Partners', partners],
  ['users', 'Users', users],
  ['tokens', 'API tokens', apiTokens],
  ['audit', 'Audit log', audit],
].filter(Boolean);

const nav = document.getElementById('nav'), toggle = document.getElementById('menu');
const item = ([name, label]) => h('a', {href: name ? `/app/${name}` : '/', 'data-name': name}, label);
nav.append(...menu.map(entry => (Array.isArray(entry) ? item(entry) : h('p', null, entry))), account());
toggle.onclick = () => (toggle.ariaExpanded = String(toggle.ariaExpanded !== 'true'));

// As on many sites, / goes to the search field.
document.addEventListener('keydown', event => {
  const search = document.querySelector('main [name=search]');
  if (event.key !== '/' || !search || event.target.closest('input:not([type=checkbox]), select, textarea, dialog')) return;
  event.preventDefault();
  search.focus();
});

start((name, id) => {
  toggle.ariaExpanded = 'false';
  for (const a of nav.querySelectorAll('a')) a.ariaCurrent = a.dataset.name === name ? 'page' : null;
  return menu.find(entry => Array.isArray(entry) && entry[0] === name)?.[id ? 3 : 2];
});
